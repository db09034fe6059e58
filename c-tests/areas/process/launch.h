/* Running the programs in fixtures/. */
#ifndef LAUNCH_H
#define LAUNCH_H

#include "test.h"

#include <libgen.h>

struct launch {
    const char *program;
    const char *argument;
    /* The option that names the tool to run it under. */
    const char *valgrind_tool;
    const char *preload;
    const char *options;
    /* Runs in the child, just before the exec. */
    void (*prepare)(void);
};

static inline const char *fixture(const char *name)
{
    return formatted("%s/../fixtures/%s", dirname(realpath("/proc/self/exe", NULL)), name);
}

/* The library's file, or nothing in a run on glibc. */
static inline const char *ours(void)
{
    return on_library() ? library_path() : "";
}

static inline const char *implementation_name(void)
{
    return on_library() ? "library" : "glibc";
}

static inline const char *preload_beside(const char *other, bool is_ours_first)
{
    return is_ours_first ? formatted("%s %s", ours(), other) : formatted("%s %s", other, ours());
}

static inline void require_preloadable(const char *file, const char *package)
{
    if (system(formatted("LD_PRELOAD='%s' /bin/true 2>&1 | grep -q 'cannot be preloaded'", file)) == 0)
        skip_case(formatted("needs %s (Debian: %s)", file, package));
}

/* The library's exports that match an extended regular expression, each on a line. */
static inline char *exported_names(const char *pattern)
{
    const char *list = case_path("names");
    CHECK_OK(system(formatted("nm -Dj --defined-only '%s' | grep -vE '@|^rsync_' | grep -E '%s' >'%s'",
                              library_path(), pattern, list)));
    return read_text(list);
}

static inline int exec_fixture(void *pointer)
{
    const struct launch *launch = pointer;
    const char *program = fixture(launch->program != NULL ? launch->program : "program");
    CHECK_SYS(dup2(creat(case_path("out"), 0600), STDOUT_FILENO));
    CHECK_SYS(dup2(creat(case_path("err"), 0600), STDERR_FILENO));
    CHECK_SYS(setenv("LD_PRELOAD", launch->preload != NULL ? launch->preload : ours(), 1));
    if (launch->options != NULL)
        CHECK_SYS(setenv("LIBRSYNC_OPTIONS", launch->options, 1));
    if (launch->prepare != NULL)
        launch->prepare();
    if (launch->valgrind_tool != NULL)
        execlp("valgrind", "valgrind", "-q", launch->valgrind_tool, program, launch->argument, NULL);
    else
        execl(program, program, launch->argument, NULL);
    FAIL("cannot execute %s: %m", program);
}

struct printed {
    const char *out;
    const char *err;
};

/* The program must succeed. */
static inline struct printed run(struct launch launch)
{
    struct task *child = start_process(exec_fixture, &launch);
    WAIT_UNTIL(is_finished(child));
    struct printed printed = {read_text(case_path("out")), read_text(case_path("err"))};
    printf("output: %s\nerrors: %s\n", printed.out, printed.err);
    CHECK_EQ(finish(child), 0);
    return printed;
}

#endif
