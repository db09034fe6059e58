/* The list of cases and roles, and the `main` of every test program. */
#include "fixtures/serving.h"
#include "internal.h"

#include <dlfcn.h>
#include <gnu/libc-version.h>
#include <libgen.h>

enum { MAX_CASES = 4096, MAX_ROLES = 64, DEFAULT_SECONDS = 30 };

static struct test_case cases[MAX_CASES];
static size_t case_count;

static struct role {
    const char *name;
    int (*body)(const char *);
} roles[MAX_ROLES];
static size_t role_count;

static bool has_library;

void register_case(const char *name, const char *variant_name, void (*body)(const void *),
                   const void *variant)
{
    CHECK_LT(case_count, MAX_CASES);
    cases[case_count++] = (struct test_case){
        .name = variant_name != NULL ? formatted("%s/%s", name, variant_name) : name,
        .body = body,
        .variant = variant,
        .seconds = DEFAULT_SECONDS,
    };
}

void time_limit(int seconds)
{
    cases[case_count - 1].seconds = seconds;
}

void only_if(bool condition)
{
    cases[case_count - 1].is_dropped |= !condition;
}

void library_only(void)
{
    cases[case_count - 1].library_only = true;
}

void glibc_differs(const char *what_glibc_does, const char *symptom)
{
    CHECK(what_glibc_does == NULL || symptom[0] != '\0');
    cases[case_count - 1].glibc_difference = what_glibc_does;
    cases[case_count - 1].glibc_symptom = symptom;
}

bool glibc_is_before(int minor)
{
    return atoi(strchr(gnu_get_libc_version(), '.') + 1) < minor;
}

void needs_rechecks(void)
{
    cases[case_count - 1].needs_rechecks = true;
}

void with_options(const char *options)
{
    cases[case_count - 1].options = options;
}

void register_role(const char *name, int (*body)(const char *))
{
    CHECK_LT(role_count, MAX_ROLES);
    roles[role_count++] = (struct role){name, body};
}

bool on_library(void)
{
    return has_library;
}

const char *library_path(void)
{
    return getenv(LIBRARY_VARIABLE);
}

const char *released_path(void)
{
    /* This program is build/c-tests/AREA/FILE. */
    char *program = realpath("/proc/self/exe", NULL);
    CHECK(program != NULL);
    char *file = realpath(formatted("%s/../../released/lib/librsync.so", dirname(program)), NULL);
    if (file == NULL)
        skip_case("needs the last release: make released");
    return file;
}

void exec_self(const char *mode, const char *name, const char *argument, bool with_library)
{
    if (with_library)
        CHECK_SYS(setenv("LD_PRELOAD", library_path(), 1));
    else
        CHECK_SYS(unsetenv("LD_PRELOAD"));
    execl("/proc/self/exe", program_invocation_name, mode, name, argument,
          with_library ? "library" : "glibc", NULL);
    FAIL("cannot execute the test program: %m");
}

static void choose_release(void)
{
    CHECK_SYS(setenv(LIBRARY_VARIABLE, released_path(), 1));
    /* The release would complain of a setting that it does not know. */
    const char *options = getenv("LIBRSYNC_OPTIONS");
    if (options != NULL && strncmp(options, LATE_RECHECKS, strlen(LATE_RECHECKS)) == 0)
        CHECK_SYS(setenv("LIBRSYNC_OPTIONS", strdup(options + strlen(LATE_RECHECKS)), 1));
}

void exec_role(const char *role, const char *argument, enum implementation implementation)
{
    if (implementation == LIBRARY && library_path() == NULL)
        FAIL("a case that starts a role on the library must be library_only()");
    if (implementation == RELEASED)
        choose_release();
    bool with_library = implementation == SAME_AS_CASE ? has_library : implementation != GLIBC;
    exec_self("--role", role, argument != NULL ? argument : "", with_library);
}

static bool is_same_file(const char *one, const char *other)
{
    struct stat first;
    struct stat second;
    return stat(one, &first) == 0 && stat(other, &second) == 0 && first.st_dev == second.st_dev &&
           first.st_ino == second.st_ino;
}

static const char *file_defining(const char *function)
{
    Dl_info symbol;
    CHECK(dladdr(dlsym(RTLD_DEFAULT, function), &symbol) != 0);
    return symbol.dli_fname;
}

/* The loader only warns when it cannot preload, so ask it where a call is bound. */
static void prove_implementation(void)
{
    const char *file = file_defining("pthread_mutex_lock");
    if (has_library ? !is_same_file(file, library_path()) : strstr(file, "/libc.so") == NULL)
        FAIL("pthread_mutex_lock is bound to %s, not to %s", file,
             has_library ? library_path() : "glibc");
    const char *root = getenv("C_TEST_GLIBC");
    const char *glibc = file_defining("gnu_get_libc_version");
    if (root != NULL && strncmp(glibc, root, strlen(root)) != 0)
        FAIL("glibc is %s, which is not in %s", glibc, root);
}

/* A library that had stepped aside unasked would pass nearly every case. */
static void prove_serving(void)
{
    const char *options = getenv("LIBRSYNC_OPTIONS");
    if (has_library && (options == NULL || strstr(options, "locks=libc") == NULL))
        CHECK_STR(who_serves(), "library");
}

static int run_case(const char *name)
{
    prove_serving();
    for (size_t i = 0; i < case_count; i++) {
        if (strcmp(cases[i].name, name) == 0) {
            cases[i].body(cases[i].variant);
            STORE(verdict->completed, 1);
            return 0;
        }
    }
    FAIL("no case is named %s", name);
}

static int run_role(const char *name, const char *argument)
{
    for (size_t i = 0; i < role_count; i++) {
        if (strcmp(roles[i].name, name) == 0)
            return roles[i].body(argument);
    }
    FAIL("no role is named %s", name);
}

/* A preloaded library leaves shared condvars, rwlocks and barriers to glibc, so a case about shared
 * objects runs on our format too. It runs on that alone if it expects better than glibc. */
static bool supervise_on_each_format(const struct test_case *test, const char *label)
{
    bool is_linked = dlsym(RTLD_DEFAULT, "rsync_mutexes_lock") != NULL;
    bool has_chosen = test->options != NULL && (*test->options == '\0' || strstr(test->options, "shared="));
    if (library_path() == NULL || is_linked || has_chosen || strstr(test->name, "shared") == NULL)
        return supervise(test, label);
    struct test_case on_ours = *test;
    on_ours.options = formatted("shared=rsync,%s", test->options != NULL ? test->options : "");
    bool passed = supervise(&on_ours, formatted("%s (shared=rsync)", label));
    return (test->glibc_difference != NULL || supervise(test, label)) && passed;
}

static int supervise_matching(const char *label, const char *filter)
{
    bool all_passed = true;
    for (size_t i = 0; i < case_count; i++) {
        bool applies = !cases[i].is_dropped && (library_path() != NULL || !cases[i].library_only);
        if (applies && strstr(cases[i].name, filter) != NULL)
            all_passed &= supervise_on_each_format(&cases[i], label);
    }
    return all_passed ? 0 : 1;
}

int main(int count, char **arguments)
{
    if (count == 5) {
        map_verdict();
        setvbuf(stdout, NULL, _IOLBF, 0);
        has_library = strcmp(arguments[4], "library") == 0;
        prove_implementation();
        if (strcmp(arguments[1], "--role") == 0)
            return run_role(arguments[2], arguments[3]);
        return run_case(arguments[2]);
    }
    if (count != 2 && count != 3) {
        fprintf(stderr, "usage: %s glibc|LIBRARY_FILE [PART_OF_A_CASE_NAME]\n", arguments[0]);
        return 2;
    }
    unsetenv("LIBRSYNC_OPTIONS");
    unsetenv(LIBRARY_VARIABLE);
    if (strcmp(arguments[1], "glibc") != 0) {
        const char *library = realpath(arguments[1], NULL);
        if (library == NULL)
            FAIL("%s: %m", arguments[1]);
        CHECK_SYS(setenv(LIBRARY_VARIABLE, library, 1));
    }
    const char *label = getenv("C_TEST_LABEL");
    return supervise_matching(label != NULL ? label : program_invocation_short_name,
                              count == 3 ? arguments[2] : "");
}
