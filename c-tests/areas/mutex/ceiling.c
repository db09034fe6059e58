/* Priority ceilings, as the kernel's scheduler shows them. */
#include "objects.h"

static const struct mutex_kind protecting = {.protocol = PTHREAD_PRIO_PROTECT};

static bool protects(const struct mutex_kind *kind)
{
    return kind->protocol == PTHREAD_PRIO_PROTECT;
}

static int own_priority(void)
{
    return effective_priority(gettid());
}

static pthread_mutex_t *mutex_with_ceiling(int ceiling)
{
    pthread_mutex_t *mutex = new_mutex(&protecting);
    int previous;
    CHECK_OK(pthread_mutex_setprioceiling(mutex, ceiling, &previous));
    CHECK_EQ(previous, CEILING);
    return mutex;
}

static void check_raised_then_unlock(pthread_mutex_t *mutex)
{
    CHECK_EQ(own_priority(), CEILING);
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_EQ(own_priority(), BASE_PRIORITY);
}

TEST_EACH(every_lock_call_raises_and_unlock_restores, mutex_kinds, only_if(protects(variant)))
{
    pthread_mutex_t *mutex = new_held_mutex(variant);
    check_raised_then_unlock(mutex);
    CHECK_OK(pthread_mutex_trylock(mutex));
    check_raised_then_unlock(mutex);
    CHECK_OK(pthread_mutex_timedlock(mutex, &(struct timespec){0, 0}));
    check_raised_then_unlock(mutex);
}

static int fail_to_lock(void *mutex)
{
    struct timespec soon = in_ms(CLOCK_REALTIME, 1);
    set_priority(BASE_PRIORITY);
    CHECK_ERROR(pthread_mutex_trylock(mutex), EBUSY);
    CHECK_EQ(own_priority(), BASE_PRIORITY);
    CHECK_ERROR(pthread_mutex_timedlock(mutex, &soon), ETIMEDOUT);
    CHECK_EQ(own_priority(), BASE_PRIORITY);
    CHECK_ERROR(pthread_mutex_timedlock(mutex, &(struct timespec){0, -1}), EINVAL);
    CHECK_EQ(own_priority(), BASE_PRIORITY);
    return 0;
}

#define TIMEOUT_KEEPS_CEILING "stays at the ceiling after a timeout"

TEST_EACH(failed_lock_restores, mutex_kinds, only_if(protects(variant)),
          glibc_differs(TIMEOUT_KEEPS_CEILING,
                        "BASE_PRIORITY, but they are 20 and 5"))
{
    pthread_mutex_t *mutex = new_held_mutex(variant);
    CHECK_OK(in_thread(fail_to_lock, mutex));
}

TEST_EACH(relocking_raises_only_once, mutex_kinds, only_if(protects(variant)),
          glibc_differs(checks_owner(variant) ? NULL : TIMEOUT_KEEPS_CEILING,
                        "BASE_PRIORITY, but they are 20 and 5"))
{
    pthread_mutex_t *mutex = new_held_mutex(variant);
    if (pthread_mutex_timedlock(mutex, &(struct timespec){0, 0}) == 0)
        CHECK_OK(pthread_mutex_unlock(mutex));
    check_raised_then_unlock(mutex);
}

TEST(highest_held_ceiling_counts_in_any_order)
{
    pthread_mutex_t *low = mutex_with_ceiling(10);
    pthread_mutex_t *high = mutex_with_ceiling(30);
    pthread_mutex_t *equally_high = mutex_with_ceiling(30);
    CHECK_OK(pthread_mutex_lock(high));
    CHECK_OK(pthread_mutex_lock(low));
    CHECK_OK(pthread_mutex_lock(equally_high));
    CHECK_OK(pthread_mutex_unlock(high));
    CHECK_EQ(own_priority(), 30);
    CHECK_OK(pthread_mutex_unlock(equally_high));
    CHECK_EQ(own_priority(), 10);
    CHECK_OK(pthread_mutex_unlock(low));
    CHECK_EQ(own_priority(), BASE_PRIORITY);
}

enum { MANY = 12 };

static int hold_many_at_random(void *pointer)
{
    uint64_t seed = (uintptr_t)pointer;
    pthread_mutex_t *mutexes[MANY];
    int ceilings[MANY];
    bool is_held[MANY] = {0};
    for (int i = 0; i < MANY; i++) {
        ceilings[i] = 10 + (int)random_below(&seed, 8);
        mutexes[i] = mutex_with_ceiling(ceilings[i]);
    }
    for (int step = 0; step < 300; step++) {
        int chosen = (int)random_below(&seed, MANY);
        is_held[chosen] ^= true;
        CHECK_OK((is_held[chosen] ? pthread_mutex_lock : pthread_mutex_unlock)(mutexes[chosen]));
        int highest = BASE_PRIORITY;
        for (int i = 0; i < MANY; i++)
            highest = is_held[i] && ceilings[i] > highest ? ceilings[i] : highest;
        CHECK_EQ(own_priority(), highest);
        sched_yield();
    }
    return 0;
}

TEST(threads_hold_many_ceilings_in_any_order)
{
    struct task *threads[3];
    prepare_to_lock(&protecting);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(hold_many_at_random, (void *)(i + 1));
    finish_all(threads, COUNT_OF(threads));
}

static int end_holding_many(void *ceiling)
{
    pthread_mutex_t mutexes[MANY];
    for (int i = 0; i < MANY; i++) {
        init_mutex(&mutexes[i], &protecting);
        CHECK_OK(pthread_mutex_setprioceiling(&mutexes[i], *(int *)ceiling, &(int){0}));
    }
    for (int i = 0; i < MANY; i++)
        CHECK_OK(pthread_mutex_lock(&mutexes[i]));
    CHECK_EQ(own_priority(), *(int *)ceiling);
    return 0;
}

TEST(threads_that_end_holding_many_leave_nothing_to_later_ones)
{
    prepare_to_lock(&protecting);
    for (int i = 0; i < 300; i++)
        CHECK_OK(in_thread(end_holding_many, &(int){30 - i % 10}));
}

static void check_refused(pthread_mutex_t *mutex, int priority)
{
    set_priority(priority);
    CHECK_ERROR(pthread_mutex_lock(mutex), EINVAL);
    CHECK_EQ(own_priority(), priority);
    CHECK_OK(finish(start_realtime_thread(CEILING, trylock_and_unlock, mutex)));
}

TEST(thread_above_the_ceiling_is_refused)
{
    pthread_mutex_t *mutex = new_mutex(&protecting);
    check_refused(mutex, CEILING + 1);
    CHECK_ERROR(pthread_mutex_trylock(mutex), EINVAL);
    CHECK_ERROR(pthread_mutex_timedlock(mutex, &(struct timespec){0, 0}), EINVAL);
}

TEST(ordinary_thread_is_refused)
{
    check_refused(new_mutex(&protecting), 0);
}

TEST(priority_changed_between_locks_is_the_one_restored)
{
    pthread_mutex_t *mutex = new_mutex(&protecting);
    CHECK_OK(lock_and_unlock(mutex));
    set_priority(BASE_PRIORITY + 1);
    CHECK_OK(lock_and_unlock(mutex));
    CHECK_EQ(own_priority(), BASE_PRIORITY + 1);
}

TEST(priority_changed_while_holding_is_the_one_restored)
{
    pthread_mutex_t *mutex = new_held_mutex(&protecting);
    set_priority(BASE_PRIORITY + 1);
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_EQ(own_priority(), BASE_PRIORITY + 1);
}

TEST(getschedparam_shows_no_ceiling)
{
    pthread_mutex_t *mutex = new_mutex(&protecting);
    struct sched_param parameters;
    int policy;
    CHECK_OK(pthread_mutex_lock(mutex));
    CHECK_OK(pthread_getschedparam(pthread_self(), &policy, &parameters));
    CHECK_EQ(parameters.sched_priority, BASE_PRIORITY);
}

TEST(round_robin_policy_is_kept)
{
    pthread_mutex_t *mutex = new_mutex(&protecting);
    CHECK_OK(pthread_setschedparam(pthread_self(), SCHED_RR, &(struct sched_param){BASE_PRIORITY}));
    CHECK_OK(pthread_mutex_lock(mutex));
    CHECK_EQ(sched_getscheduler(0), SCHED_RR);
    check_raised_then_unlock(mutex);
    CHECK_EQ(sched_getscheduler(0), SCHED_RR);
}

static int ceiling_of(const pthread_mutex_t *mutex)
{
    int ceiling;
    CHECK_OK(pthread_mutex_getprioceiling(mutex, &ceiling));
    return ceiling;
}

TEST(ceiling_outside_the_real_time_range_is_refused)
{
    pthread_mutex_t *mutex = mutex_with_ceiling(99);
    int previous;
    CHECK_ERROR(pthread_mutex_setprioceiling(mutex, 0, &previous), EINVAL);
    CHECK_ERROR(pthread_mutex_setprioceiling(mutex, 100, &previous), EINVAL);
    CHECK_EQ(ceiling_of(mutex), 99);
}

TEST(other_mutexes_have_no_ceiling)
{
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    int ceiling;
    CHECK_ERROR(pthread_mutex_getprioceiling(&mutex, &ceiling), EINVAL);
    CHECK_ERROR(pthread_mutex_setprioceiling(&mutex, CEILING, &ceiling), EINVAL);
}

static int raise_ceiling(void *mutex)
{
    int previous;
    return pthread_mutex_setprioceiling(mutex, CEILING + 5, &previous);
}

TEST(setprioceiling_waits_for_the_owner)
{
    pthread_mutex_t *mutex = new_held_mutex(&protecting);
    struct task *setter = blocked(start_realtime_thread(BASE_PRIORITY, raise_ceiling, mutex));
    struct task *locker = blocked(start_realtime_thread(BASE_PRIORITY, lock_and_unlock, mutex));
    CHECK_EQ(ceiling_of(mutex), CEILING);
    check_raised_then_unlock(mutex);
    CHECK_OK(finish(setter));
    CHECK_OK(finish(locker));
    CHECK_EQ(ceiling_of(mutex), CEILING + 5);
}

TEST(owner_of_a_recursive_mutex_moves_with_its_ceiling)
{
    struct mutex_kind kind = {.type = PTHREAD_MUTEX_RECURSIVE, .protocol = PTHREAD_PRIO_PROTECT};
    pthread_mutex_t *mutex = new_held_mutex(&kind);
    CHECK_OK(raise_ceiling(mutex));
    CHECK_EQ(own_priority(), CEILING + 5);
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_EQ(own_priority(), BASE_PRIORITY);
}

static pthread_cond_t condvar = PTHREAD_COND_INITIALIZER;
static int is_ready;

static int wait_until_ready(void *mutex)
{
    CHECK_OK(pthread_mutex_lock(mutex));
    while (!is_ready)
        CHECK_OK(pthread_cond_wait(&condvar, mutex));
    check_raised_then_unlock(mutex);
    return 0;
}

TEST(condvar_wait_drops_and_regains_the_ceiling)
{
    pthread_mutex_t *mutex = new_mutex(&protecting);
    struct task *waiter = blocked(start_thread(wait_until_ready, mutex));
    CHECK_EQ(effective_priority(waiter->id), BASE_PRIORITY);
    CHECK_OK(pthread_mutex_lock(mutex));
    is_ready = true;
    CHECK_OK(pthread_cond_signal(&condvar));
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_OK(finish(waiter));
}
