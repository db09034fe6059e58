/* Pools of workers: who gets a job, and who stays awake for it. */
#include "test.h"

#include <linux/futex.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

enum { WORKERS = 4 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t condvar = PTHREAD_COND_INITIALIZER;
static sem_t semaphore;
static int jobs;
static int waits;
static int empty_returns;
static int done;

static void take_by_condvar(void)
{
    CHECK_OK(pthread_mutex_lock(&mutex));
    while (jobs == 0) {
        ADD(waits, 1);
        CHECK_OK(pthread_cond_wait(&condvar, &mutex));
        ADD(empty_returns, jobs == 0);
    }
    jobs--;
    CHECK_OK(pthread_mutex_unlock(&mutex));
}

static void give_by_condvar(void)
{
    CHECK_OK(pthread_mutex_lock(&mutex));
    jobs++;
    CHECK_OK(pthread_cond_signal(&condvar));
    CHECK_OK(pthread_mutex_unlock(&mutex));
}

static void take_by_semaphore(void)
{
    if (sem_trywait(&semaphore) == 0)
        return;
    ADD(waits, 1);
    CHECK_SYS(sem_wait(&semaphore));
}

static void give_by_semaphore(void)
{
    CHECK_SYS(sem_post(&semaphore));
}

static const struct pool {
    const char *name;
    void (*take)(void);
    void (*give)(void);
} pools[] = {{"condvar", take_by_condvar, give_by_condvar},
             {"semaphore", take_by_semaphore, give_by_semaphore}};

static const struct named settings[] = {{"spin=on"}, {"spin=eager"}, {"spin=off"}};

static int work_once(void *pool)
{
    ((const struct pool *)pool)->take();
    ADD(done, 1);
    return 0;
}

static int work(void *pool)
{
    while (work_once(pool) == 0)
        continue;
    return 0;
}

/* Any wait of the driver's that went through the library would be part of the experiment. */
static void await_count(int *counter, int count)
{
    for (int64_t start = now_ns(); LOAD(*counter) < count; sched_yield())
        CHECK_LT(ms_since(start), wait_limit_ms());
}

/* Each job is given when all workers wait, though some may not have reached the kernel. */
TEST_EACH(one_signal_releases_one_waiter, settings, with_options(variant->name), time_limit(120))
{
    for (int i = 0; i < WORKERS; i++)
        start_thread(work, (void *)&pools[0]);
    for (int job = 0; job < 1000; job++) {
        await_count(&waits, WORKERS + job);
        give_by_condvar();
    }
    await_count(&waits, WORKERS + 1000);
    CHECK_EQ(LOAD(empty_returns), 0);
}

/* A signaller that is slow to make its system call wakes whoever sleeps at that address by then. */
TEST(a_late_wake_releases_nobody)
{
    struct task *worker = blocked(start_thread(work_once, (void *)&pools[0]));
    uintptr_t word;
    CHECK_EQ(sscanf(read_text(formatted("/proc/%d/syscall", worker->id)), "%*d %lx", &word), 1);
    CHECK_EQ(syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, 1), 1);
    wait_until_blocked(worker);
    give_by_condvar();
    CHECK_OK(finish(worker));
    CHECK_EQ(empty_returns, 0);
}

static int64_t sleeps_of_workers(void)
{
    struct rusage all;
    struct rusage own;
    CHECK_SYS(getrusage(RUSAGE_THREAD, &own));
    CHECK_SYS(getrusage(RUSAGE_SELF, &all));
    return all.ru_nvcsw - own.ru_nvcsw;
}

TEST_EACH(workers_sleep_under_a_steady_load, pools)
{
    CHECK_SYS(sem_init(&semaphore, 0, 0));
    CHECK_SYS(prctl(PR_SET_TIMERSLACK, 1));
    start_thread(work, (void *)variant);
    for (int job = 1; job <= 3000; job++) {
        variant->give();
        do
            sleep_us(20);
        while (LOAD(done) < job);
    }
    CHECK_GE(sleeps_of_workers(), LOAD(waits) / 2);
}

static int has_slept_through;

static int sleep_through(void *pool)
{
    work_once(pool);
    STORE(has_slept_through, true);
    return 0;
}

/* The other worker is awake for every job, and so cheaper to give it to. */
TEST_EACH(a_sleeper_is_not_passed_over_for_ever, pools, with_options("spin=eager"))
{
    CHECK_SYS(sem_init(&semaphore, 0, 0));
    start_thread(work, (void *)variant);
    int given = 0;
    for (int round = 0; round < 5; round++) {
        STORE(has_slept_through, false);
        struct task *sleeper = blocked(start_thread(sleep_through, (void *)variant));
        int before = given;
        while (!LOAD(has_slept_through)) {
            variant->give();
            await_count(&done, ++given);
            spin_us(5);
            CHECK_LT(given - before, 2000);
        }
        CHECK_OK(finish(sleeper));
    }
}

/* As when a collector stops all threads but one. */
static void give_past_suspended_workers(const struct pool *pool)
{
    struct task *workers[WORKERS];
    CHECK_SYS(sem_init(&semaphore, 0, 0));
    for (int i = 0; i < WORKERS; i++) {
        workers[i] = start_thread(work_once, (void *)pool);
        WAIT_UNTIL(LOAD(waits) > i);
        wait_until_blocked(workers[i]);
    }
    for (int i = 0; i < WORKERS - 1; i++)
        suspend_thread(workers[i], SA_RESTART);
    pool->give();
    WAIT_UNTIL(LOAD(done) == 1);
}

TEST_EACH(workers_in_signal_handlers_keep_no_job_waiting, pools)
{
    give_past_suspended_workers(variant);
}

TEST_EACH(nor_do_they_in_a_sandbox, pools)
{
    CHECK_SYS(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    give_past_suspended_workers(variant);
}

static int ordinary_turns;

static int take_with_short_limits(void *)
{
    for (;;) {
        struct timespec soon = in_us(CLOCK_REALTIME, 40);
        if (sem_timedwait(&semaphore, &soon) == 0) {
            ADD(ordinary_turns, 1);
            ADD(done, 1);
        }
    }
    return 0;
}

/* The ordinary worker can win only by arriving between a post and the sleeper's waking. */
TEST(an_awake_worker_does_not_shut_out_a_real_time_sleeper, library_only(), with_options("spin=eager"))
{
    require_realtime();
    CHECK_SYS(sem_init(&semaphore, 0, 0));
    struct task *urgent = start_realtime_thread(1, work, (void *)&pools[1]);
    start_thread(take_with_short_limits, NULL);
    for (int job = 1; job <= 1000; job++) {
        while (!is_blocked(urgent->id))
            sched_yield();
        give_by_semaphore();
        await_count(&done, job);
    }
    printf("%d\n", ordinary_turns);
    CHECK_LT(ordinary_turns, 500);
}

static void signal_condvar(int)
{
    CHECK_OK(pthread_cond_signal(&condvar));
}

/* POSIX does not allow it, but programs do it. The handler interrupts signals and waits alike. */
TEST(a_handler_may_signal_a_condvar, library_only())
{
    handle_signal(SIGALRM, signal_condvar, SA_RESTART);
    for (int i = 0; i < WORKERS; i++)
        start_thread(work, (void *)&pools[0]);
    ualarm(100, 100);
    for (int job = 0; job < 100000; job++)
        give_by_condvar();
    ualarm(0, 0);
    WAIT_UNTIL(LOAD(done) == 100000);
}
