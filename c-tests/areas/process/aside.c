/* The library passes the standard calls on when told to, or when it cannot be right. */
#include "filters.h"
#include "fixtures/serving.h"
#include "launch.h"
#include "objects.h"

#include <dlfcn.h>
#include <elf.h>

TEST(locks_libc_rules_the_library_out, with_options("locks=libc"))
{
    CHECK_STR(who_serves(), "glibc");
    CHECK_STR(run((struct launch){.argument = "threads"}).out,
              formatted("preinit %s key key key key child atexit", implementation_name()));
}

/* Here the constructor is the executable's, and comes after the program's earliest calls. */
TEST(setting_holds_for_calls_before_the_constructor, library_only())
{
    struct launch launch = {.program = "archive_host", .argument = "first", .preload = ""};
    CHECK_STR(run(launch).out, "library");
    launch.options = "locks=libc";
    CHECK_STR(run(launch).out, "glibc");
}

static const struct choice {
    const char *name;
    const char *program;
    const char *options;
    const char *format;
} choices[] = {
    {"preloaded", "host", "", "glibc"},
    {"preloaded+asked", "host", "shared=rsync", "library"},
    {"linked", "linked_host", "", "library"},
    {"linked+declined", "linked_host", "shared=libc", "glibc"},
    {"linked+aside", "linked_host", "locks=libc", "glibc"},
    {"archive", "archive_host", "", "library"},
    {"archive+preloaded", "archive_host", "", "library"},
    {"behind_glibc", "host_of_linked_plugin", "", "glibc"},
};

TEST_EACH(new_object_for_several_processes_has_the_chosen_format, choices, library_only())
{
    struct launch launch = {.program = variant->program, .argument = "format", .options = variant->options};
    launch.preload = strstr(variant->name, "preloaded") != NULL ? ours() : "";
    CHECK_STR(run(launch).out, variant->format);
}

#define STANDARD_CALLS "pthread_|sem_|mtx_|cnd_|call_once"

ROLE(call_every_name)
{
    const char **last_call = dlsym(RTLD_DEFAULT, "last_call");
    char *names = (char *)argument;
    int count = 0;
    for (char *name; (name = strsep(&names, "\n"))[0] != '\0'; count++) {
        long zeroes[16] = {0};
        ((void (*)(void *, void *, void *, void *))dlsym(RTLD_DEFAULT, name))(zeroes, zeroes, zeroes, zeroes);
        CHECK_STR(*last_call, name);
    }
    CHECK_GE(count, 110);
    return 0;
}

static int call_every_name_before(void *wrapper)
{
    const char *names = exported_names(STANDARD_CALLS);
    CHECK_SYS(setenv("LD_PRELOAD", formatted("%s %s", ours(), (char *)wrapper), 1));
    return execl("/proc/self/exe", "aside", "--role", "call_every_name", names, "library", NULL);
}

TEST(every_call_reaches_its_next_definition, library_only(), with_options("locks=libc"))
{
    const char *wrapper = case_path("wrapper.so");
    FILE *compiler = popen(formatted("cc -w -shared -fPIC -xc - -o '%s'", wrapper), "w");
    char *names = exported_names(STANDARD_CALLS);
    fprintf(compiler, "const char *last_call = \"\";\n");
    for (char *name; (name = strsep(&names, "\n"))[0] != '\0';)
        fprintf(compiler, "int %s() { last_call = \"%s\"; return 0; }\n", name, name);
    CHECK_OK(pclose(compiler));
    CHECK_OK(in_process(call_every_name_before, (void *)wrapper));
}

/* As a security policy might. The loader itself only ever takes rights away. */
static void refuse_to_make_glibc_writable(void)
{
    enum { PAGE = 4096 };
    struct sock_filter rules[] = {
        LOAD_FIELD(nr),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mprotect, 0, 5),
        LOAD_FIELD(args[2]),
        BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, PROT_WRITE, 0, 3),
        /* Threads' stacks and heaps are whole pages. */
        LOAD_FIELD(args[1]),
        BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, PAGE - 1, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EACCES),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    INSTALL(rules);
}

TEST(steps_aside_if_look_ups_cannot_be_redirected)
{
    CHECK_SYS(setenv("PLUGIN", fixture("plugin.so"), 1));
    struct launch launch = {.program = "host", .argument = "deep", .prepare = refuse_to_make_glibc_writable};
    CHECK_STR(run(launch).out, "glibc");
}

/* A deep-bound plug-in would hand an object in our format to glibc. */
TEST(linked_program_that_steps_aside_by_itself_makes_glibcs_objects, library_only())
{
    struct launch launch = {.program = "linked_host", .argument = "format", .preload = ""};
    launch.prepare = refuse_to_make_glibc_writable;
    CHECK_STR(run(launch).out, "glibc");
}

static const struct named changed_calls[] = {
    {"pthread_mutex_init"},   {"pthread_cond_init"}, {"pthread_rwlock_init"},
    {"pthread_barrier_init"}, {"sem_init"},          {"pthread_spin_init"},
};

/* Copies glibc into the case's directory, with one call replaced by another that writes other bytes. */
static void make_another_glibc(const char *changed)
{
    Dl_info glibc;
    CHECK(dladdr(dlsym(RTLD_DEFAULT, "gnu_get_libc_version"), &glibc) != 0);
    CHECK_OK(system(formatted("cp '%s' '%s'", glibc.dli_fname, case_path("libc.so.6"))));
    int file = open(case_path("libc.so.6"), O_RDWR);
    char *bytes = mmap(NULL, (size_t)lseek(file, 0, SEEK_END), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    const Elf64_Shdr *sections = (void *)(bytes + ((Elf64_Ehdr *)bytes)->e_shoff), *table = sections;
    while (table->sh_type != SHT_DYNSYM)
        table++;
    Elf64_Sym *symbols = (void *)(bytes + table->sh_offset);
    for (size_t i = 0; i < table->sh_size / sizeof *symbols; i++) {
        if (strcmp(bytes + sections[table->sh_link].sh_offset + symbols[i].st_name, changed) == 0)
            symbols[i].st_value = (Elf64_Addr)((char *)pthread_attr_init - (char *)glibc.dli_fbase);
    }
}

ROLE(is_served_by_glibc)
{
    CHECK_STR(who_serves(), "glibc");
    return 0;
}

TEST_EACH(steps_aside_for_an_unknown_layout, changed_calls, library_only())
{
    make_another_glibc(variant->name);
    CHECK_SYS(setenv("LD_LIBRARY_PATH", case_path(""), 1));
    CHECK_OK(in_role("is_served_by_glibc", NULL, LIBRARY));
}

static int arrive(void *barrier)
{
    for (int round = 0; round < 200; round++)
        CHECK_LE(pthread_barrier_wait(barrier), 0);
    return 0;
}

/* After one departure, a private barrier of glibc's has a 1 where ours has its format's version. */
TEST(glibcs_barrier_is_never_taken_for_ours, with_options("locks=libc"))
{
    pthread_barrier_t barrier;
    init_barrier(&barrier, false, 1);
    arrive(&barrier);
    CHECK_EQ(((unsigned *)&barrier)[4], 200);
    CHECK_OK(pthread_barrier_destroy(&barrier));
}

static int try_both(void *mutexes)
{
    int (*try_set)(void *, size_t, size_t *) = dlsym(RTLD_DEFAULT, "rsync_mutexes_trylock");
    return try_set(mutexes, 2, NULL);
}

TEST(toolkit_and_glibc_agree_on_a_mutex, library_only(), with_options("locks=libc"))
{
    pthread_mutex_t one = PTHREAD_MUTEX_INITIALIZER, other = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_t *both[] = {&one, &other};
    CHECK_OK(try_both(both));
    CHECK_ERROR(in_thread(try_both, both), EBUSY);
    for (size_t i = 0; i < COUNT_OF(both); i++) {
        CHECK_OK(pthread_mutex_unlock(both[i]));
        CHECK_OK(pthread_mutex_destroy(both[i]));
    }
}
