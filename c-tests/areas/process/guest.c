/* The library as a guest in someone else's process: early, late, beside allocators, unseen. */
#include "launch.h"

#include <sys/ptrace.h>
#include <sys/syscall.h>

static const struct setting {
    const char *name;
    const char *options;
    bool is_ours_first;
} settings[] = {
    {"ours_first", NULL, true},
    {"ours_last", NULL, false},
    {"ours_first+diagnostics", "deadlock=report", true},
    {"ours_last+diagnostics", "deadlock=report", false},
};

static void check_runs_beside(const char *other, const struct setting *setting, const char *early,
                              const char *late)
{
    const char *preload = preload_beside(other, setting->is_ours_first);
    struct printed printed =
        run((struct launch){.argument = "threads", .preload = preload, .options = setting->options});
    /* The loader complains here about a library that it cannot preload. */
    CHECK_STR(printed.err, "");
    CHECK_STR(printed.out, formatted("preinit %s%s key key key key child atexit%s", early,
                                     implementation_name(), late));
}

TEST_EACH(early_and_late_calls_work, settings)
{
    check_runs_beside(fixture("constructor.so"), variant, "library-constructor ",
                      " library-destructor");
}

TEST_EACH(lock_calls_never_allocate, settings)
{
    check_runs_beside(fixture("locking_malloc.so"), variant, "", "");
}

static void check_allocator(const char *file, const char *package, const struct setting *setting)
{
    require_preloadable(file, package);
    check_runs_beside(file, setting, "", "");
}

TEST_EACH(beside_jemalloc, settings)
{
    check_allocator("libjemalloc.so.2", "libjemalloc2", variant);
}

TEST_EACH(beside_tcmalloc, settings)
{
    check_allocator("libtcmalloc_minimal.so.4", "libtcmalloc-minimal4", variant);
}

static void ask_to_be_traced(void)
{
    if (ptrace(PTRACE_TRACEME, 0, NULL, NULL) != 0)
        skip_case("needs ptrace");
}

static const char *text_in(pid_t process, uint64_t address)
{
    static char text[PATH_MAX];
    int memory = open(formatted("/proc/%d/mem", process), O_RDONLY);
    CHECK_SYS(pread(memory, text, sizeof text - 1, (off_t)address));
    close(memory);
    return text;
}

static void check_is_unobtrusive(pid_t process, const struct __ptrace_syscall_info *call)
{
    switch (call->entry.nr) {
    case SYS_openat:
        /* Only the loader's look-ups. */
        CHECK_CONTAINS(text_in(process, call->entry.args[1]), ".so");
        break;
    case SYS_write:
        CHECK_EQ(call->entry.args[0], STDOUT_FILENO);
        break;
    case SYS_open:
    case SYS_memfd_create:
    case SYS_socket:
    case SYS_writev:
    case SYS_clone:
    case SYS_clone3:
    case SYS_fork:
    case SYS_vfork:
    case SYS_rt_sigaction:
    case SYS_sigaltstack:
    case SYS_timer_create:
        FAIL("the program made system call %d", (int)call->entry.nr);
    }
}

TEST(without_settings_nothing_is_printed_opened_started_or_handled)
{
    pid_t process = start_process(exec_fixture, &(struct launch){.prepare = ask_to_be_traced})->id;
    int status;
    int calls = 0;
    CHECK_SYS(waitpid(process, &status, 0));
    CHECK_SYS(ptrace(PTRACE_SETOPTIONS, process, NULL, PTRACE_O_TRACESYSGOOD));
    for (;;) {
        struct __ptrace_syscall_info call;
        CHECK_SYS(ptrace(PTRACE_SYSCALL, process, NULL, NULL));
        CHECK_SYS(waitpid(process, &status, 0));
        if (!WIFSTOPPED(status))
            break;
        CHECK_EQ(WSTOPSIG(status), SIGTRAP | 0x80);
        CHECK_SYS(ptrace(PTRACE_GET_SYSCALL_INFO, process, sizeof call, &call));
        if (call.op == PTRACE_SYSCALL_INFO_ENTRY) {
            check_is_unobtrusive(process, &call);
            calls++;
        }
    }
    CHECK_EQ(status, 0);
    CHECK_GE(calls, 10);
    CHECK_STR(read_text(case_path("out")), formatted("preinit %s atexit", implementation_name()));
}
