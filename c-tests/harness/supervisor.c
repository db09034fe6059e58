/* Runs one case in a fresh process, and cleans up whatever it leaves. */
#include "internal.h"

#include <ftw.h>
#include <glob.h>
#include <sys/prctl.h>

/* Where glibc is known to hang, waiting long for it proves nothing more. */
enum { DIFFERENCE_WAIT_LIMIT_MS = 250, DIFFERENCE_SECONDS = 1 };

#define STILL_RUNNING "still running"

static sigset_t awaited_signals(void)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGCHLD);
    sigaddset(&signals, SIGHUP);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    return signals;
}

static void make_directory(void)
{
    const char *parent = getenv("TMPDIR");
    char *directory = formatted("%s/rsync-test-XXXXXX", parent != NULL ? parent : "/tmp");
    CHECK(mkdtemp(directory) != NULL);
    CHECK_SYS(chmod(directory, 0755));
    CHECK_SYS(setenv(DIRECTORY_VARIABLE, directory, 1));
}

static int remove_entry(const char *path, const struct stat *, int, struct FTW *)
{
    remove(path);
    return 0;
}

static void remove_tree(const char *path)
{
    nftw(path, remove_entry, 16, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
}

static void remove_leftovers(void)
{
    glob_t found;
    if (glob(formatted("/dev/shm/*%s*", object_name("") + 1), GLOB_PERIOD, NULL, &found) == 0) {
        for (size_t i = 0; i < found.gl_pathc; i++)
            remove_tree(found.gl_pathv[i]);
        globfree(&found);
    }
    remove_tree(case_directory());
}

static pid_t start_case(const struct test_case *test)
{
    pid_t leader = fork();
    CHECK_SYS(leader);
    if (leader != 0) {
        setpgid(leader, leader);
        return leader;
    }
    CHECK_SYS(setpgid(0, 0));
    CHECK_SYS(prctl(PR_SET_PDEATHSIG, SIGKILL));
    verdict->leader = getpid();
    /* A shell starts its background jobs with these ignored. */
    signal(SIGINT, SIG_DFL);
    signal(SIGQUIT, SIG_DFL);
    sigset_t none;
    sigemptyset(&none);
    CHECK_SYS(sigprocmask(SIG_SETMASK, &none, NULL));
    int output = open(case_path("case.output"), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0666);
    CHECK_SYS(dup2(output, STDOUT_FILENO));
    CHECK_SYS(dup2(output, STDERR_FILENO));
    const char *options = test->options != NULL ? formatted(test->options, case_directory()) : NULL;
    const char *for_all = getenv("WITH");
    if (for_all != NULL)
        options = options != NULL ? formatted("%s,%s", for_all, options) : for_all;
    if (!test->needs_rechecks)
        options = options != NULL ? formatted(LATE_RECHECKS ",%s", options) : LATE_RECHECKS;
    if (options != NULL)
        CHECK_SYS(setenv("LIBRSYNC_OPTIONS", options, 1));
    exec_self("--case", test->name, "", library_path() != NULL);
}

enum { ENDED = 0, TIMED_OUT = -1 };

/* Gives ENDED, TIMED_OUT or the signal that interrupted the run. Leaves the
 * leader unreaped, so that its group's id cannot be reused. */
static int await_leader(pid_t leader, int seconds)
{
    sigset_t signals = awaited_signals();
    int64_t end = now_ns() + (int64_t)seconds * NS_PER_SECOND;
    for (;;) {
        siginfo_t ending = {0};
        CHECK_SYS(waitid(P_ALL, 0, &ending, WEXITED | WNOHANG | WNOWAIT));
        if (ending.si_pid == leader)
            return ENDED;
        if (ending.si_pid != 0) {
            waitpid(ending.si_pid, NULL, 0);
            continue;
        }
        int64_t left = end - now_ns();
        if (left <= 0)
            return TIMED_OUT;
        struct timespec timeout = {left / NS_PER_SECOND, left % NS_PER_SECOND};
        int number = sigtimedwait(&signals, NULL, &timeout);
        if (number > 0 && number != SIGCHLD)
            return number;
    }
}

static int kill_group(pid_t leader)
{
    int status;
    kill(-leader, SIGKILL);
    /* A real-time thread that spins in the kernel heeds no signal, and lets nothing else run. */
    sched_setscheduler(leader, SCHED_OTHER, &(struct sched_param){0});
    CHECK_SYS(waitpid(leader, &status, 0));
    while (waitpid(-leader, NULL, 0) > 0)
        continue;
    return status;
}

/* NULL if the case passed or was skipped. */
static const char *failure_of(int ending, int status, int seconds)
{
    if (verdict->failed)
        return "a check failed";
    if (verdict->skip_reason[0] != '\0')
        return NULL;
    if (ending != ENDED)
        return formatted(STILL_RUNNING " after %d s", seconds);
    if (WIFSIGNALED(status))
        return formatted("died of SIG%s", sigabbrev_np(WTERMSIG(status)));
    if (WEXITSTATUS(status) != 0 || !verdict->completed)
        return formatted("exited with status %d", WEXITSTATUS(status));
    return NULL;
}

static void print_output(void)
{
    char *rest = case_output();
    for (char *line; (line = strsep(&rest, "\n")) != NULL;) {
        if (*line != '\0')
            printf("    %s\n", line);
    }
}

/* NULL if glibc failed in the documented way, or the case was skipped. */
static const char *surprise_in(const char *failure, const struct test_case *test)
{
    if (failure == NULL && verdict->skip_reason[0] != '\0')
        return NULL;
    if (failure == NULL)
        return formatted("glibc passed, but is said to differ: %s", test->glibc_difference);
    const char *report = formatted("%s\n%s", failure, case_output());
    if (strstr(report, test->glibc_symptom) == NULL)
        return formatted("%s, without glibc's symptom \"%s\"", failure, test->glibc_symptom);
    return NULL;
}

bool supervise(const struct test_case *test, const char *label)
{
    bool must_differ = test->glibc_difference != NULL && library_path() == NULL;
    bool must_hang = must_differ && strcmp(test->glibc_symptom, STILL_RUNNING) == 0;
    int seconds = must_hang ? DIFFERENCE_SECONDS : test->seconds;
    sigset_t signals = awaited_signals();
    CHECK_SYS(sigprocmask(SIG_BLOCK, &signals, NULL));
    CHECK_SYS(prctl(PR_SET_CHILD_SUBREAPER, 1));
    make_directory();
    map_verdict();
    verdict->wait_limit_ms = must_differ ? DIFFERENCE_WAIT_LIMIT_MS : 0;
    if (must_differ)
        snprintf(verdict->symptom, sizeof verdict->symptom, "%s", test->glibc_symptom);

    int64_t start = now_ns();
    pid_t leader = start_case(test);
    int ending = await_leader(leader, seconds);
    const char *failure = failure_of(ending, kill_group(leader), seconds);
    verdict->leader = 0;
    if (ending > 0) {
        remove_leftovers();
        exit(128 + ending);
    }

    bool differed = must_differ && failure != NULL;
    if (must_differ)
        failure = surprise_in(failure, test);
    if (differed && failure == NULL)
        printf("differs %s %s: %s\n", label, test->name, test->glibc_difference);
    else if (failure != NULL)
        printf("FAIL    %s %s: %s\n", label, test->name, failure);
    else if (verdict->skip_reason[0] != '\0')
        printf("skip    %s %s: %s\n", label, test->name, verdict->skip_reason);
    else
        printf("ok      %s %s (%ld ms)\n", label, test->name, ms_since(start));
    if (failure != NULL || getenv("VERBOSE") != NULL)
        print_output();
    fflush(stdout);

    remove_leftovers();
    CHECK_SYS(munmap(verdict, sizeof *verdict));
    verdict = NULL;
    return failure == NULL;
}
