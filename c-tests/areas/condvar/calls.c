#include "objects.h"

struct gate {
    pthread_mutex_t mutex;
    pthread_cond_t condvar;
    int tickets;
    int waiting;
};

static struct gate *new_gate(const struct mutex_kind *kind)
{
    struct gate *gate = SHARED(struct gate);
    init_mutex(&gate->mutex, kind);
    init_condvar(&gate->condvar, kind->shared, CLOCK_REALTIME);
    return gate;
}

static void check_held(pthread_mutex_t *mutex)
{
    CHECK_EQ(mutex->__data.__owner, gettid());
    CHECK_ERROR(in_thread(trylock_and_unlock, mutex), EBUSY);
}

static int take_ticket(void *pointer)
{
    struct gate *gate = pointer;
    CHECK_OK(pthread_mutex_lock(&gate->mutex));
    ADD(gate->waiting, 1);
    while (gate->tickets == 0)
        CHECK_OK(pthread_cond_wait(&gate->condvar, &gate->mutex));
    gate->tickets--;
    CHECK_EQ(gate->mutex.__data.__owner, gettid());
    return pthread_mutex_unlock(&gate->mutex);
}

static struct task *start_sleeper(struct gate *gate, bool shared, int (*body)(void *))
{
    int before = LOAD(gate->waiting);
    struct task *task = start_peer(shared, body, gate);
    WAIT_UNTIL(LOAD(gate->waiting) > before);
    wait_until_blocked(task);
    return task;
}

TEST_EACH(signal_wakes_a_waiter, mutex_kinds)
{
    struct gate *gate = new_gate(variant);
    struct task *waiter = start_sleeper(gate, variant->shared, take_ticket);
    CHECK_OK(pthread_mutex_lock(&gate->mutex));
    gate->tickets = 1;
    CHECK_OK(pthread_cond_signal(&gate->condvar));
    CHECK_OK(pthread_mutex_unlock(&gate->mutex));
    CHECK_OK(finish(waiter));
    CHECK_OK(pthread_cond_destroy(&gate->condvar));
    CHECK_OK(pthread_mutex_destroy(&gate->mutex));
}

TEST_EACH(broadcast_wakes_all, mutex_kinds)
{
    struct gate *gate = new_gate(variant);
    struct task *waiters[4];
    for (int with_mutex = 0; with_mutex <= 1; with_mutex++) {
        for (size_t i = 0; i < COUNT_OF(waiters); i++)
            waiters[i] = start_sleeper(gate, variant->shared, take_ticket);
        CHECK_OK(pthread_mutex_lock(&gate->mutex));
        gate->tickets = COUNT_OF(waiters);
        if (with_mutex)
            CHECK_OK(pthread_cond_broadcast(&gate->condvar));
        CHECK_OK(pthread_mutex_unlock(&gate->mutex));
        if (!with_mutex)
            CHECK_OK(pthread_cond_broadcast(&gate->condvar));
        for (size_t i = 0; i < COUNT_OF(waiters); i++)
            CHECK_OK(finish(waiters[i]));
    }
    CHECK_OK(pthread_mutex_destroy(&gate->mutex));
}

TEST_EACH(failed_wait_returns_with_the_mutex, mutex_kinds)
{
    struct gate *gate = new_gate(variant);
    struct timespec soon = in_ms(CLOCK_MONOTONIC, 1);
    CHECK_OK(pthread_mutex_lock(&gate->mutex));
    CHECK_ERROR(pthread_cond_clockwait(&gate->condvar, &gate->mutex, CLOCK_MONOTONIC, &soon),
                ETIMEDOUT);
    check_held(&gate->mutex);
    CHECK_ERROR(pthread_cond_timedwait(&gate->condvar, &gate->mutex, &(struct timespec){0, -1}),
                EINVAL);
    check_held(&gate->mutex);
    CHECK_OK(pthread_mutex_unlock(&gate->mutex));
    CHECK_OK(pthread_mutex_destroy(&gate->mutex));
}

TEST_EACH(wait_needs_the_mutex, mutex_kinds, only_if(checks_owner(variant)))
{
    struct gate *gate = new_gate(variant);
    CHECK_ERROR(pthread_cond_wait(&gate->condvar, &gate->mutex), EPERM);
    CHECK_ERROR(pthread_cond_timedwait(&gate->condvar, &gate->mutex, &(struct timespec){LONG_MAX, 0}),
                EPERM);
    CHECK_OK(trylock_and_unlock(&gate->mutex));
    CHECK_OK(pthread_cond_destroy(&gate->condvar));
}

TEST_EACH(wait_keeps_the_recursion_count, mutex_kinds,
          only_if(variant->type == PTHREAD_MUTEX_RECURSIVE))
{
    struct gate *gate = new_gate(variant);
    CHECK_OK(pthread_mutex_lock(&gate->mutex));
    CHECK_OK(pthread_mutex_lock(&gate->mutex));
    CHECK_ERROR(pthread_cond_timedwait(&gate->condvar, &gate->mutex, &(struct timespec){0, 0}),
                ETIMEDOUT);
    CHECK_OK(pthread_mutex_unlock(&gate->mutex));
    check_held(&gate->mutex);
    CHECK_OK(pthread_mutex_unlock(&gate->mutex));
    CHECK_OK(pthread_mutex_destroy(&gate->mutex));
}

static int wait_for_an_error(void *pointer)
{
    struct gate *gate = pointer;
    CHECK_OK(pthread_mutex_lock(&gate->mutex));
    ADD(gate->waiting, 1);
    int error = 0;
    while (error == 0)
        error = pthread_cond_wait(&gate->condvar, &gate->mutex);
    if (error == EOWNERDEAD)
        CHECK_OK(pthread_mutex_unlock(&gate->mutex));
    return error;
}

static int signal_and_die(void *pointer)
{
    struct gate *gate = pointer;
    CHECK_OK(pthread_mutex_lock(&gate->mutex));
    return pthread_cond_broadcast(&gate->condvar);
}

TEST_EACH(wait_reports_a_dead_owner, mutex_kinds, only_if(variant->robust))
{
    struct gate *gate = new_gate(variant);
    struct task *first = start_sleeper(gate, variant->shared, wait_for_an_error);
    struct task *second = start_sleeper(gate, variant->shared, wait_for_an_error);
    CHECK_OK(finish(start_peer(variant->shared, signal_and_die, gate)));
    int one = finish(first);
    int other = finish(second);
    CHECK_ERROR(one < other ? one : other, EOWNERDEAD);
    CHECK_ERROR(one < other ? other : one, ENOTRECOVERABLE);
}

TEST(each_signal_wakes_one_more_waiter)
{
    struct gate *gate = new_gate(&mutex_kinds[0]);
    struct task *waiters[8];
    for (size_t i = 0; i < COUNT_OF(waiters); i++)
        waiters[i] = start_sleeper(gate, false, take_ticket);
    CHECK_OK(pthread_mutex_lock(&gate->mutex));
    for (size_t i = 0; i < COUNT_OF(waiters); i++) {
        gate->tickets++;
        CHECK_OK(pthread_cond_signal(&gate->condvar));
    }
    CHECK_OK(pthread_mutex_unlock(&gate->mutex));
    for (size_t i = 0; i < COUNT_OF(waiters); i++)
        CHECK_OK(finish(waiters[i]));
}

TEST(signal_without_a_waiter_is_forgotten)
{
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t condvar = PTHREAD_COND_INITIALIZER;
    CHECK_OK(pthread_cond_signal(&condvar));
    CHECK_OK(pthread_cond_broadcast(&condvar));
    struct timespec soon = in_ms(CLOCK_REALTIME, 2);
    CHECK_OK(pthread_mutex_lock(&mutex));
    CHECK_ERROR(pthread_cond_timedwait(&condvar, &mutex, &soon), ETIMEDOUT);
}

static int wait_on_own_mutex(void *pointer)
{
    struct gate *gate = pointer;
    pthread_mutex_t *mutex = new_mutex(&mutex_kinds[0]);
    CHECK_OK(pthread_mutex_lock(mutex));
    while (!LOAD(gate->tickets))
        CHECK_OK(pthread_cond_wait(&gate->condvar, mutex));
    CHECK_OK(pthread_mutex_unlock(mutex));
    return munmap(mutex, sizeof *mutex);
}

TEST(idle_condvar_may_change_its_mutex)
{
    struct gate *gate = new_gate(&mutex_kinds[0]);
    for (int round = 0; round < 3; round++) {
        STORE(gate->tickets, 0);
        struct task *first = start_thread(wait_on_own_mutex, gate);
        wait_until_blocked(first);
        STORE(gate->tickets, 1);
        CHECK_OK(pthread_cond_broadcast(&gate->condvar));
        CHECK_OK(finish(first));
        CHECK_OK(pthread_cond_signal(&gate->condvar));
    }
}

TEST(attributes)
{
    pthread_condattr_t set;
    clockid_t clock;
    int sharing;
    memset(&set, 0xff, sizeof set);
    CHECK_OK(pthread_condattr_init(&set));
    CHECK_OK(pthread_condattr_getclock(&set, &clock));
    CHECK_OK(pthread_condattr_getpshared(&set, &sharing));
    CHECK_EQ(clock, CLOCK_REALTIME);
    CHECK_EQ(sharing, PTHREAD_PROCESS_PRIVATE);

    CHECK_OK(pthread_condattr_setclock(&set, CLOCK_MONOTONIC));
    CHECK_OK(pthread_condattr_setpshared(&set, PTHREAD_PROCESS_SHARED));
    CHECK_ERROR(pthread_condattr_setclock(&set, CLOCK_PROCESS_CPUTIME_ID), EINVAL);
    CHECK_ERROR(pthread_condattr_setclock(&set, CLOCK_BOOTTIME), EINVAL);
    CHECK_ERROR(pthread_condattr_setclock(&set, -1), EINVAL);
    CHECK_ERROR(pthread_condattr_setpshared(&set, 2), EINVAL);
    CHECK_OK(pthread_condattr_getclock(&set, &clock));
    CHECK_OK(pthread_condattr_getpshared(&set, &sharing));
    CHECK_EQ(clock, CLOCK_MONOTONIC);
    CHECK_EQ(sharing, PTHREAD_PROCESS_SHARED);
    CHECK_OK(pthread_condattr_destroy(&set));
}
