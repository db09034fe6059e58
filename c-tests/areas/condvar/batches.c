/* A broadcast to many, made with the mutex held, may move the sleepers to the mutex.
 * Whatever then happens to one of them, the others must all return. */
#include "filters.h"
#include "objects.h"
#include "stepping.h"

#include <linux/futex.h>

enum { WAITERS = 8 };

static pthread_mutex_t mutex = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
static pthread_cond_t *condvar;
static struct task *waiters[WAITERS];
static int waiting;
static int returned;
static bool is_open;
static int is_suspended;

static void unlock(void *unused)
{
    (void)unused;
    CHECK_OK(pthread_mutex_unlock(&mutex));
}

static int wait_until_open(void *unused)
{
    CHECK_OK(pthread_mutex_lock(&mutex));
    pthread_cleanup_push(unlock, unused);
    ADD(waiting, 1);
    while (!is_open)
        CHECK_OK(pthread_cond_wait(condvar, &mutex));
    ADD(returned, 1);
    pthread_cleanup_pop(true);
    return 0;
}

/* Returns with the mutex held. */
static void gather_waiters(void)
{
    condvar = SHARED(pthread_cond_t);
    CHECK_OK(pthread_cond_init(condvar, NULL));
    for (int i = 0; i < WAITERS; i++) {
        waiters[i] = start_thread(wait_until_open, NULL);
        WAIT_UNTIL(LOAD(waiting) > i);
        wait_until_blocked(waiters[i]);
    }
    CHECK_OK(pthread_mutex_lock(&mutex));
    is_open = true;
}

static void broadcast_to_many(void)
{
    gather_waiters();
    CHECK_OK(pthread_cond_broadcast(condvar));
}

static void check_all_return(void)
{
    WAIT_UNTIL(LOAD(returned) == WAITERS);
    for (int i = 0; i < WAITERS; i++)
        CHECK_OK(finish(waiters[i]));
}

TEST(an_inherited_filter_forbids_moving_them)
{
    filter_route = UNSEEN;
    answer_calls_with(SYS_futex, 1, FUTEX_CMD_MASK, FUTEX_CMP_REQUEUE, SECCOMP_RET_ERRNO | EPERM);
    broadcast_to_many();
    unlock(NULL);
    check_all_return();
}

TEST(one_is_cancelled)
{
    broadcast_to_many();
    CHECK_OK(pthread_cancel(waiters[0]->thread));
    unlock(NULL);
    finish(waiters[0]);
    for (int i = 1; i < WAITERS; i++)
        CHECK_OK(finish(waiters[i]));
    CHECK_OK(pthread_cond_destroy(condvar));
}

TEST(all_are_interrupted)
{
    handle_signal(SIGUSR1, NULL, 0);
    broadcast_to_many();
    for (int i = 0; i < WAITERS; i++)
        send_signal(waiters[i], SIGUSR1);
    WAIT_UNTIL(LOAD(signals_handled) == WAITERS);
    unlock(NULL);
    check_all_return();
}

static void stay_suspended(int number)
{
    (void)number;
    STORE(is_suspended, true);
    WAIT_UNTIL(LOAD(returned) == WAITERS - 1);
}

TEST(one_is_suspended)
{
    handle_signal(SIGUSR1, stay_suspended, 0);
    broadcast_to_many();
    send_signal(waiters[0], SIGUSR1);
    WAIT_UNTIL(LOAD(is_suspended));
    unlock(NULL);
    check_all_return();
}

TEST(condvar_goes_while_the_mutex_is_held)
{
    broadcast_to_many();
    CHECK_OK(pthread_cond_destroy(condvar));
    CHECK_SYS(mprotect(condvar, sizeof *condvar, PROT_NONE));
    unlock(NULL);
    check_all_return();
}

TEST(broadcaster_waits_on_the_same_condvar)
{
    broadcast_to_many();
    int64_t start = now_ns();
    while (LOAD(returned) < WAITERS) {
        struct timespec soon = in_ms(CLOCK_REALTIME, 1);
        pthread_cond_timedwait(condvar, &mutex, &soon);
        CHECK_LT(ms_since(start), wait_limit_ms());
    }
    unlock(NULL);
    check_all_return();
}

TEST(mutex_cannot_be_destroyed_under_a_waiter)
{
    static pthread_cond_t own = PTHREAD_COND_INITIALIZER;
    condvar = &own;
    wait_until_blocked(start_thread(wait_until_open, NULL));
    CHECK_ERROR(pthread_mutex_destroy(&mutex), EBUSY);
}

static sem_t hog_may_run;

static int wait_then_start_hog(void *unused)
{
    wait_until_open(unused);
    return sem_post(&hog_may_run);
}

static int count_returns_as_hog(void *unused)
{
    (void)unused;
    CHECK_SYS(sem_wait(&hog_may_run));
    return LOAD(returned);
}

/* The first to wake takes the CPU from the broadcaster, who must have woken the other by then. */
TEST(two_real_time_waiters_both_go_before_a_hog)
{
    pin_to_one_cpu();
    set_priority(1);
    condvar = SHARED(pthread_cond_t);
    CHECK_SYS(sem_init(&hog_may_run, 0, 0));
    struct task *hog = start_realtime_thread(2, count_returns_as_hog, NULL);
    wait_until_blocked(start_realtime_thread(3, wait_until_open, NULL));
    wait_until_blocked(start_realtime_thread(4, wait_then_start_hog, NULL));
    is_open = true;
    CHECK_OK(pthread_cond_broadcast(condvar));
    CHECK_EQ(finish(hog), 2);
}

/* A signal under the mutex may move its sleeper too, who still has business with the condvar. */
TEST(condvar_goes_after_single_signals_while_the_mutex_is_held)
{
    gather_waiters();
    for (int i = 0; i < WAITERS; i++)
        CHECK_OK(pthread_cond_signal(condvar));
    CHECK_OK(pthread_cond_destroy(condvar));
    CHECK_SYS(mprotect(condvar, sizeof *condvar, PROT_NONE));
    unlock(NULL);
    check_all_return();
}

static int wait_once(void *own_mutex)
{
    CHECK_OK(pthread_mutex_lock(own_mutex));
    CHECK_OK(pthread_cond_wait(condvar, own_mutex));
    return pthread_mutex_unlock(own_mutex);
}

/* The condvar is free for another mutex as soon as the waiters of the first are signalled. */
TEST(condvar_goes_while_two_mutexes_are_held)
{
    static pthread_mutex_t second = PTHREAD_MUTEX_INITIALIZER;
    gather_waiters();
    CHECK_OK(pthread_cond_signal(condvar));
    CHECK_OK(pthread_cond_broadcast(condvar));
    struct task *late[2];
    for (size_t i = 0; i < COUNT_OF(late); i++)
        wait_until_blocked(late[i] = start_thread(wait_once, &second));
    CHECK_OK(pthread_mutex_lock(&second));
    CHECK_OK(pthread_cond_signal(condvar));
    CHECK_OK(pthread_cond_signal(condvar));
    CHECK_OK(pthread_cond_destroy(condvar));
    CHECK_OK(pthread_mutex_unlock(&second));
    unlock(NULL);
    check_all_return();
    for (size_t i = 0; i < COUNT_OF(late); i++)
        CHECK_OK(finish(late[i]));
}

/* Either it returns, or it leaves the signal to another. */
TEST(one_that_was_signalled_alone_is_cancelled)
{
    gather_waiters();
    CHECK_OK(pthread_cond_signal(condvar));
    CHECK_OK(pthread_cancel(waiters[0]->thread));
    unlock(NULL);
    finish(waiters[0]);
    WAIT_UNTIL(LOAD(returned) > 0);
}

/* Nobody can be moved there, so the release has nobody to wake. The waiters get no CPU meanwhile. */
TEST(a_signal_in_a_sandbox_leaves_the_mutex_unmarked)
{
    pin_to_one_cpu();
    CHECK_SYS(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    gather_waiters();
    set_priority(1);
    CHECK_OK(pthread_cond_signal(condvar));
    CHECK_EQ(mutex.__data.__lock, 1);
}

static int have_met;

/* The lowest bit of a private condvar locks its list. */
static void signal_once_locked(void)
{
    if ((LOAD(condvar->__align) & 1) == 0)
        return;
    stop_stepping();
    STORE(have_met, true);
    CHECK_OK(pthread_cond_signal(condvar));
}

static void stay_until_resumed(int number)
{
    (void)number;
    STORE(is_suspended, true);
    WAIT_UNTIL(!LOAD(is_suspended));
}

/* A signal that meets another is delivered with it, and real-time waiters then leave as a batch. */
TEST(two_signals_that_meet_pass_over_a_suspended_waiter, library_only())
{
    set_priority(1);
    handle_signal(SIGUSR1, stay_until_resumed, 0);
    condvar = SHARED(pthread_cond_t);
    for (int i = 0; i < 3; i++)
        wait_until_blocked(waiters[i] = start_thread(wait_once, &mutex));
    send_signal(waiters[1], SIGUSR1);
    WAIT_UNTIL(LOAD(is_suspended));
    start_stepping(signal_once_locked);
    CHECK_OK(pthread_cond_signal(condvar));
    CHECK(LOAD(have_met));
    WAIT_UNTIL(is_finished(waiters[0]) && is_finished(waiters[2]));
    STORE(is_suspended, false);
    for (int i = 0; i < 3; i++)
        CHECK_OK(finish(waiters[i]));
}
