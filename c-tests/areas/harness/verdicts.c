/* The harness must notice every way in which a case can go wrong. */
#include "test.h"

static int fail_a_check(void *unused)
{
    CHECK(unused != NULL);
    return 0;
}

static void fail_in_unwatched_child(void)
{
    struct task *child = start_process(fail_a_check, NULL);
    WAIT_UNTIL(is_finished(child));
}

static void exit_early(void)
{
    exit(0);
}

static void hang(void)
{
    pause();
}

static void skip(void)
{
    skip_case("the reason");
}

static const struct outcome {
    const char *name;
    void (*act)(void);
    const char *report;
} outcomes[] = {
    {"child_fails", fail_in_unwatched_child, "a check failed"},
    {"exits_early", exit_early, "exited with status 0"},
    {"crashes", abort, "died of SIGABRT"},
    {"hangs", hang, "still running after 1 s"},
    {"skips", skip, "the reason"},
};

static bool is_subject(void)
{
    return getenv("C_TEST_SUBJECT") != NULL;
}

/* Runs itself under a second supervisor, misbehaves there, and reads the report. */
TEST_EACH(reports, outcomes, time_limit(is_subject() && variant->act == hang ? 1 : 30))
{
    if (is_subject()) {
        variant->act();
        return;
    }
    int status = system(formatted("C_TEST_SUBJECT=1 '%s' glibc reports/%s >'%s'",
                                  program_invocation_name, variant->name, case_path("report")));
    CHECK_EQ(WEXITSTATUS(status), variant->act == skip ? 0 : 1);
    CHECK_CONTAINS(read_text(case_path("report")), variant->report);
}

ROLE(pause_then_report)
{
    sem_t *semaphore = named_memory(argument, sizeof *semaphore);
    CHECK_SYS(sem_wait(semaphore));
    return on_library();
}

TEST(role_shares_memory_and_implementation)
{
    sem_t *semaphore = named_memory("gate", sizeof *semaphore);
    CHECK_SYS(sem_init(semaphore, 1, 0));
    struct task *role = blocked(start_role("pause_then_report", "gate", SAME_AS_CASE));
    CHECK_SYS(sem_post(semaphore));
    CHECK_EQ(finish(role), on_library());
}
