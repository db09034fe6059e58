#include "test.h"

enum { CONTROLS = 2000, CALLERS = 4 };

static pthread_once_t controls[CONTROLS];
static int runs[CONTROLS];
static __thread int current;

static void count_run(void)
{
    if (current % 100 == 0)
        sleep_us(200);
    runs[current]++;
}

static int call_each(void *)
{
    for (current = 0; current < CONTROLS; current++) {
        CHECK_OK(pthread_once(&controls[current], count_run));
        CHECK_EQ(runs[current], 1);
    }
    return 0;
}

TEST(runs_once_and_before_any_caller_returns)
{
    run_together(CALLERS, AS_THREADS, call_each, NULL);
    CHECK_OK(call_each(NULL));
}

static void call_the_next(void)
{
    if (++current < 100)
        CHECK_OK(pthread_once(&controls[current], call_the_next));
}

TEST(initialisers_may_nest)
{
    CHECK_OK(pthread_once(&controls[0], call_the_next));
    CHECK_EQ(current, 100);
}

static void exit_thread(void)
{
    pthread_exit(NULL);
}

static int leave_from_the_initialiser(void *)
{
    pthread_once(&controls[0], exit_thread);
    FAIL("pthread_exit returned");
}

TEST(initialiser_that_exits_its_thread_has_not_run)
{
    in_thread(leave_from_the_initialiser, NULL);
    CHECK_OK(call_each(NULL));
}

static pid_t child;

static void fork_inside(void)
{
    child = fork();
    CHECK_SYS(child);
}

TEST(initialiser_may_fork)
{
    CHECK_OK(pthread_once(&controls[0], fork_inside));
    CHECK_OK(pthread_once(&controls[0], abort));
    if (child == 0)
        _exit(0);
    CHECK_EQ(wait_status(child), 0);
}
