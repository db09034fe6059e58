/* Condition waits with a priority-inheriting mutex. */
#include "filters.h"
#include "objects.h"
#include "stepping.h"

#include <linux/futex.h>
#include <setjmp.h>

enum { LOW = 10, HOG = 20, HIGH = 30, SUPERVISOR = 40, WAITERS = 4 };

static const struct mutex_kind inheriting = {.protocol = PTHREAD_PRIO_INHERIT};
static const int priorities[WAITERS] = {HIGH + 1, HIGH + 3, HIGH, HIGH + 2};

static pthread_mutex_t *mutex;
static pthread_cond_t *condvar;
static struct task *waiters[WAITERS];
static int served;
static int is_holding;
static sem_t holder_may_go, hog_may_go;

static bool inherits(const struct mutex_kind *kind)
{
    return kind->protocol == PTHREAD_PRIO_INHERIT;
}

static void set_stage(const struct mutex_kind *kind)
{
    set_priority(SUPERVISOR);
    mutex = new_mutex(kind);
    condvar = SHARED(pthread_cond_t);
    init_condvar(condvar, kind->shared, CLOCK_MONOTONIC);
    CHECK_SYS(sem_init(&holder_may_go, 0, 0));
    CHECK_SYS(sem_init(&hog_may_go, 0, 0));
}

static void unlock(void *unused)
{
    (void)unused;
    CHECK_OK(pthread_mutex_unlock(mutex));
}

/* Gives the waiter's turn. */
static int wait_once(void *unused)
{
    static _Thread_local int turn;
    CHECK_OK(pthread_mutex_lock(mutex));
    pthread_cleanup_push(unlock, unused);
    CHECK_OK(pthread_cond_wait(condvar, mutex));
    turn = ADD(served, 1);
    CHECK_SYS(sem_post(&hog_may_go));
    pthread_cleanup_pop(true);
    return turn;
}

static void gather_waiters(void)
{
    for (int i = 0; i < WAITERS; i++)
        wait_until_blocked(waiters[i] = start_realtime_thread(priorities[i], wait_once, NULL));
}

static void check_served_by_priority(void)
{
    for (int i = 0; i < WAITERS; i++)
        CHECK_EQ(finish(waiters[i]), HIGH + WAITERS - priorities[i]);
}

/* Keeps the CPU until all are served, but not for good. */
static int hog(void *unused)
{
    (void)unused;
    CHECK_SYS(sem_wait(&hog_may_go));
    for (int64_t start = now_ns(); LOAD(served) < WAITERS;)
        CHECK_LT(ms_since(start), 500);
    return 0;
}

static int broadcast_and_wake_the_hog(void *unused)
{
    CHECK_OK(pthread_mutex_lock(mutex));
    CHECK_OK(pthread_cond_broadcast(condvar));
    CHECK_EQ(effective_priority(gettid()), HIGH + WAITERS - 1);
    CHECK_SYS(sem_post(&hog_may_go));
    unlock(unused);
    return 0;
}

TEST_EACH(a_hog_cannot_delay_a_broadcast_private_or_shared, mutex_kinds, only_if(inherits(variant)))
{
    pin_to_one_cpu();
    set_stage(variant);
    gather_waiters();
    struct task *middle = start_realtime_thread(HOG, hog, NULL);
    wait_until_blocked(middle);
    CHECK_OK(finish(start_realtime_thread(LOW, broadcast_and_wake_the_hog, NULL)));
    check_served_by_priority();
    CHECK_OK(finish(middle));
}

static int hold(void *unused)
{
    CHECK_OK(pthread_mutex_lock(mutex));
    STORE(is_holding, true);
    CHECK_SYS(sem_wait(&holder_may_go));
    unlock(unused);
    return 0;
}

static struct task *start_holder(int priority)
{
    struct task *holder = start_realtime_thread(priority, hold, NULL);
    WAIT_UNTIL(LOAD(is_holding));
    wait_until_blocked(holder);
    return holder;
}

/* No waiter gets the CPU before the check, so the kernel must have queued them. */
TEST_EACH(the_holder_is_boosted_before_a_waiter_runs, mutex_kinds,
          only_if(inherits(variant) && !variant->shared),
          glibc_differs("only wakes the waiters", "effective_priority"))
{
    pin_to_one_cpu();
    set_stage(variant);
    gather_waiters();
    struct task *holder = start_holder(LOW);
    CHECK_OK(pthread_cond_signal(condvar));
    CHECK_EQ(effective_priority(holder->id), HIGH + WAITERS - 1);
    CHECK_OK(pthread_cond_broadcast(condvar));
    CHECK_SYS(sem_post(&holder_may_go));
    check_served_by_priority();
}

TEST(waiters_on_several_cpus_keep_their_order, library_only())
{
    set_stage(&inheriting);
    for (int round = 0; round < 20; round++, served = 0) {
        gather_waiters();
        CHECK_OK(pthread_mutex_lock(mutex));
        CHECK_OK(pthread_cond_broadcast(condvar));
        unlock(NULL);
        check_served_by_priority();
    }
}

static int broadcast_without_the_mutex(void *unused)
{
    (void)unused;
    CHECK_SYS(sem_post(&holder_may_go));
    return pthread_cond_broadcast(condvar);
}

/* The first waiter takes the broadcaster's CPU, and wakes the hog. */
TEST(a_hog_cannot_cut_a_broadcast_short)
{
    pin_to_one_cpu();
    set_stage(&inheriting);
    gather_waiters();
    start_holder(LOW - 1);
    struct task *middle = start_realtime_thread(HOG, hog, NULL);
    wait_until_blocked(middle);
    CHECK_OK(finish(start_realtime_thread(LOW, broadcast_without_the_mutex, NULL)));
    check_served_by_priority();
    CHECK_OK(finish(middle));
}

TEST(condvar_goes_after_single_signals_while_the_mutex_is_held)
{
    set_stage(&inheriting);
    gather_waiters();
    CHECK_OK(pthread_mutex_lock(mutex));
    for (int i = 0; i < WAITERS; i++)
        CHECK_OK(pthread_cond_signal(condvar));
    CHECK_OK(pthread_cond_destroy(condvar));
    CHECK_SYS(mprotect(condvar, sizeof *condvar, PROT_NONE));
    unlock(NULL);
    WAIT_UNTIL(LOAD(served) == WAITERS);
}

/* Either it returns, or it leaves the signal to another. */
TEST(a_signalled_waiter_is_cancelled)
{
    set_stage(&inheriting);
    gather_waiters();
    CHECK_OK(pthread_mutex_lock(mutex));
    CHECK_OK(pthread_cond_signal(condvar));
    CHECK_OK(pthread_cancel(waiters[1]->thread));
    unlock(NULL);
    finish(waiters[1]);
    WAIT_UNTIL(LOAD(served) > 0);
}

static int wait_briefly(void *unused)
{
    CHECK_OK(pthread_mutex_lock(mutex));
    wait_until_blocked(start_realtime_thread(HIGH, hold, unused));
    struct timespec soon = in_ms(CLOCK_MONOTONIC, 1);
    int error = pthread_cond_timedwait(condvar, mutex, &soon);
    unlock(unused);
    return error;
}

TEST(a_waiter_that_has_timed_out_boosts_the_holder_and_absorbs_no_signal)
{
    set_stage(&inheriting);
    struct task *other = start_realtime_thread(LOW, wait_once, NULL);
    wait_until_blocked(other);
    struct task *late = start_realtime_thread(HIGH + 1, wait_briefly, NULL);
    WAIT_UNTIL(LOAD(is_holding) && effective_priority(LOAD(mutex->__data.__owner)) == HIGH + 1);
    CHECK_OK(pthread_cond_signal(condvar));
    CHECK_SYS(sem_post(&holder_may_go));
    CHECK_ERROR(finish(late), ETIMEDOUT);
    CHECK_EQ(finish(other), 1);
}

static sigjmp_buf way_out;

static void jump_out(int number)
{
    ADD(signals_handled, 1);
    siglongjmp(way_out, number);
}

static int wait_until_jump(void *unused)
{
    return sigsetjmp(way_out, true) == 0 ? wait_briefly(unused) : EINTR;
}

TEST(a_jump_out_of_retaking_the_mutex_leaves_no_waiter_behind)
{
    set_stage(&inheriting);
    handle_signal(SIGUSR1, jump_out, 0);
    struct task *late = start_realtime_thread(HIGH + 1, wait_until_jump, NULL);
    WAIT_UNTIL(LOAD(is_holding) && effective_priority(LOAD(mutex->__data.__owner)) == HIGH + 1);
    send_signal(late, SIGUSR1);
    CHECK_ERROR(finish(late), EINTR);
    if (on_library())
        CHECK_EQ(condvar->__align, 0);
    CHECK_OK(pthread_cond_destroy(condvar));
}

static int wait_for_jumps(void *unused)
{
    (void)unused;
    CHECK_OK(pthread_mutex_lock(mutex));
    return sigsetjmp(way_out, true) == 0 ? pthread_cond_wait(condvar, mutex) : EINTR;
}

/* The first jump stops to retake the mutex, and glibc runs that clean-up again for the second. */
TEST_EACH(a_second_jump_leaves_the_condvar_alone, mutex_kinds, library_only(),
          only_if(variant->type == PTHREAD_MUTEX_NORMAL && !variant->shared))
{
    set_stage(variant);
    set_priority(LOW);
    handle_signal(SIGUSR1, jump_out, 0);
    handle_signal(SIGUSR2, jump_out, 0);
    struct task *waiter = start_thread(wait_for_jumps, NULL);
    wait_until_blocked(waiter);
    CHECK_OK(pthread_mutex_lock(mutex));
    send_signal(waiter, SIGUSR1);
    WAIT_UNTIL(LOAD(signals_handled) == 1);
    wait_until_blocked(waiter);
    CHECK_OK(pthread_cond_destroy(condvar));
    CHECK_SYS(mprotect(condvar, sizeof *condvar, PROT_NONE));
    send_signal(waiter, SIGUSR2);
    CHECK_ERROR(finish(waiter), EINTR);
}

static int priority_meanwhile;

/* A private condvar's second word is the first of its waiters. */
static void cancel_once_chosen(void)
{
    if (((void *volatile *)condvar)[1] != NULL)
        return;
    stop_stepping();
    CHECK_OK(pthread_cancel(waiters[0]->thread));
    wait_until_blocked(waiters[0]);
    priority_meanwhile = effective_priority(gettid());
}

/* The same goes for one that times out just then. A hog could otherwise stop the signaller there. */
TEST(a_waiter_that_wakes_in_the_middle_of_its_signal_boosts_the_signaller, library_only())
{
    pin_to_one_cpu();
    set_stage(&inheriting);
    wait_until_blocked(waiters[0] = start_realtime_thread(HIGH, wait_once, NULL));
    set_priority(LOW);
    CHECK_OK(pthread_mutex_lock(mutex));
    start_stepping(cancel_once_chosen);
    CHECK_OK(pthread_cond_signal(condvar));
    CHECK_EQ(priority_meanwhile, HIGH);
    unlock(NULL);
    CHECK_EQ(finish(waiters[0]), TASK_CANCELLED);
}

static int wait_and_keep_the_mutex(void *unused)
{
    (void)unused;
    CHECK_OK(pthread_mutex_lock(mutex));
    return pthread_cond_wait(condvar, mutex);
}

static int signal_and_keep_the_mutex(void *unused)
{
    (void)unused;
    CHECK_OK(pthread_mutex_lock(mutex));
    return pthread_cond_signal(condvar);
}

TEST(a_robust_mutex_is_handed_over_from_a_dead_owner)
{
    set_stage(&(struct mutex_kind){.protocol = PTHREAD_PRIO_INHERIT, .robust = true});
    struct task *waiter = start_realtime_thread(HIGH, wait_and_keep_the_mutex, NULL);
    wait_until_blocked(waiter);
    CHECK_OK(in_thread(signal_and_keep_the_mutex, NULL));
    CHECK_ERROR(finish(waiter), EOWNERDEAD);
    CHECK_ERROR(pthread_mutex_trylock(mutex), EOWNERDEAD);
}

static void serve_all(void)
{
    CHECK_OK(pthread_cond_signal(condvar));
    CHECK_OK(pthread_cond_broadcast(condvar));
    WAIT_UNTIL(LOAD(served) == WAITERS);
}

static const struct refusal {
    const char *name;
    unsigned command;
} refusals[] = {{"sleep", FUTEX_WAIT_REQUEUE_PI}, {"move", FUTEX_CMP_REQUEUE_PI}};

TEST_EACH(an_inherited_filter_forbids_it, refusals)
{
    set_stage(&inheriting);
    filter_route = UNSEEN;
    answer_calls_with(SYS_futex, 1, FUTEX_CMD_MASK, variant->command, SECCOMP_RET_ERRNO | EPERM);
    gather_waiters();
    serve_all();
}

TEST(a_sandbox_begins_while_they_sleep)
{
    pin_to_one_cpu();
    set_stage(&inheriting);
    gather_waiters();
    answer_calls_with(SYS_futex, 1, FUTEX_CMD_MASK, FUTEX_CMP_REQUEUE_PI, SECCOMP_RET_KILL_PROCESS);
    for (int i = 0; i < WAITERS; i++)
        wait_until_blocked(waiters[i]);
    /* A wake reaches them now, so one is about to run. */
    CHECK_OK(pthread_cond_broadcast(condvar));
    CHECK(is_runnable(waiters[1]->id));
    check_served_by_priority();
}
