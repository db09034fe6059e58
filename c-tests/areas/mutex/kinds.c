/* What each type promises, crossed with every protocol, robustness and sharing. */
#include "objects.h"

static bool is_unchecked_type(const struct mutex_kind *kind)
{
    return kind->type == PTHREAD_MUTEX_NORMAL || kind->type == PTHREAD_MUTEX_ADAPTIVE_NP;
}

static int lock_briefly(void *mutex)
{
    struct timespec real = in_ms(CLOCK_REALTIME, 1);
    CHECK_ERROR(pthread_mutex_timedlock(mutex, &real), ETIMEDOUT);
    CHECK(has_passed(CLOCK_REALTIME, real));
    struct timespec monotonic = in_ms(CLOCK_MONOTONIC, 1);
    CHECK_ERROR(pthread_mutex_clocklock(mutex, CLOCK_MONOTONIC, &monotonic), ETIMEDOUT);
    CHECK(has_passed(CLOCK_MONOTONIC, monotonic));
    return 0;
}

static int lock_within_a_minute(void *mutex)
{
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 60000);
    CHECK_OK(pthread_mutex_clocklock(mutex, CLOCK_MONOTONIC, &deadline));
    return pthread_mutex_unlock(mutex);
}

TEST_EACH(keeps_others_out_until_unlocked, mutex_kinds)
{
    pthread_mutex_t *mutex = new_held_mutex(variant);
    CHECK_ERROR(in_peer(variant->shared, trylock_and_unlock, mutex), EBUSY);
    CHECK_OK(in_peer(variant->shared, lock_briefly, mutex));
    struct task *untimed = start_peer(variant->shared, lock_and_unlock, mutex);
    struct task *timed = start_peer(variant->shared, lock_within_a_minute, mutex);
    wait_until_blocked(untimed);
    wait_until_blocked(timed);
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_OK(finish(untimed));
    CHECK_OK(finish(timed));
    CHECK_OK(pthread_mutex_destroy(mutex));
}

TEST_EACH(recursion_is_counted, mutex_kinds, only_if(variant->type == PTHREAD_MUTEX_RECURSIVE))
{
    pthread_mutex_t *mutex = new_mutex(variant);
    struct timespec long_ago = {0, 0};
    CHECK_OK(pthread_mutex_lock(mutex));
    CHECK_OK(pthread_mutex_lock(mutex));
    CHECK_OK(pthread_mutex_trylock(mutex));
    CHECK_OK(pthread_mutex_timedlock(mutex, &long_ago));
    CHECK_OK(pthread_mutex_clocklock(mutex, CLOCK_MONOTONIC, &long_ago));
    for (int depth = 5; depth > 0; depth--) {
        CHECK_ERROR(in_peer(variant->shared, trylock_and_unlock, mutex), EBUSY);
        CHECK_OK(pthread_mutex_unlock(mutex));
    }
    CHECK_ERROR(pthread_mutex_unlock(mutex), EPERM);
    CHECK_OK(in_peer(variant->shared, trylock_and_unlock, mutex));
}

TEST_EACH(recursion_stops_at_its_limit, mutex_kinds,
          only_if(variant->type == PTHREAD_MUTEX_RECURSIVE))
{
    pthread_mutex_t *mutex = new_held_mutex(variant);
    mutex->__data.__count = UINT_MAX - 1;
    CHECK_OK(pthread_mutex_lock(mutex));
    CHECK_ERROR(pthread_mutex_lock(mutex), EAGAIN);
    CHECK_ERROR(pthread_mutex_trylock(mutex), EAGAIN);
    CHECK_ERROR(pthread_mutex_timedlock(mutex, &(struct timespec){0, 0}), EAGAIN);
    CHECK_EQ(mutex->__data.__count, UINT_MAX);
    mutex->__data.__count = 1;
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_OK(in_peer(variant->shared, trylock_and_unlock, mutex));
}

TEST_EACH(relocking_is_reported, mutex_kinds, only_if(variant->type == PTHREAD_MUTEX_ERRORCHECK))
{
    pthread_mutex_t *mutex = new_mutex(variant);
    struct timespec far_off = {LONG_MAX, 0};
    CHECK_OK(pthread_mutex_lock(mutex));
    CHECK_ERROR(pthread_mutex_lock(mutex), EDEADLK);
    CHECK_ERROR(pthread_mutex_timedlock(mutex, &far_off), EDEADLK);
    CHECK_ERROR(pthread_mutex_clocklock(mutex, CLOCK_MONOTONIC, &far_off), EDEADLK);
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_OK(in_peer(variant->shared, trylock_and_unlock, mutex));
}

static const char *glibc_own_trylock(const struct mutex_kind *kind)
{
    bool is_special = kind->robust || kind->protocol != PTHREAD_PRIO_NONE;
    return is_special && kind->type == PTHREAD_MUTEX_ERRORCHECK ? "gives EDEADLK" : NULL;
}

TEST_EACH(trylock_by_the_owner_is_busy, mutex_kinds,
          only_if(variant->type != PTHREAD_MUTEX_RECURSIVE),
          glibc_differs(glibc_own_trylock(variant), "(EDEADLK), expected"))
{
    pthread_mutex_t *mutex = new_held_mutex(variant);
    CHECK_ERROR(pthread_mutex_trylock(mutex), EBUSY);
    CHECK_OK(pthread_mutex_unlock(mutex));
}

static int lock_twice(void *mutex)
{
    CHECK_OK(pthread_mutex_lock(mutex));
    return pthread_mutex_lock(mutex);
}

TEST_EACH(relocking_deadlocks, mutex_kinds, only_if(is_unchecked_type(variant)))
{
    pthread_mutex_t *mutex = new_held_mutex(variant);
    CHECK_OK(lock_briefly(mutex));
    CHECK_OK(pthread_mutex_unlock(mutex));
    wait_until_blocked(start_peer(variant->shared, lock_twice, mutex));
}

TEST_EACH(only_the_owner_unlocks, mutex_kinds, only_if(checks_owner(variant)))
{
    pthread_mutex_t *mutex = new_mutex(variant);
    CHECK_ERROR(pthread_mutex_unlock(mutex), EPERM);
    CHECK_OK(pthread_mutex_lock(mutex));
    CHECK_ERROR(in_peer(variant->shared, unlock_only, mutex), EPERM);
    CHECK_ERROR(in_peer(variant->shared, trylock_and_unlock, mutex), EBUSY);
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_ERROR(pthread_mutex_unlock(mutex), EPERM);
    CHECK_OK(pthread_mutex_destroy(mutex));
}

TEST_EACH(serves_as_a_semaphore, mutex_kinds,
          only_if(!checks_owner(variant) && variant->protocol == PTHREAD_PRIO_NONE))
{
    pthread_mutex_t *mutex = new_mutex(variant);
    struct task *locker = blocked(start_peer(variant->shared, lock_twice, mutex));
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_OK(finish(locker));
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_OK(pthread_mutex_destroy(mutex));
}

TEST_EACH(destroy_refuses_a_held_mutex, mutex_kinds, only_if(!variant->robust))
{
    pthread_mutex_t *mutex = new_held_mutex(variant);
    CHECK_ERROR(pthread_mutex_destroy(mutex), EBUSY);
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_OK(pthread_mutex_destroy(mutex));
}

/* Debuggers show this field. */
TEST_EACH(owner_field_is_true, mutex_kinds)
{
    pthread_mutex_t *mutex = new_held_mutex(variant);
    CHECK_EQ(mutex->__data.__owner, gettid());
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_EQ(mutex->__data.__owner, 0);
    CHECK_OK(pthread_mutex_trylock(mutex));
    CHECK_EQ(mutex->__data.__owner, gettid());
}

TEST(destroyed_mutex_is_invalid_until_initialised)
{
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    CHECK_OK(pthread_mutex_destroy(&mutex));
    CHECK_ERROR(pthread_mutex_lock(&mutex), EINVAL);
    CHECK_ERROR(pthread_mutex_trylock(&mutex), EINVAL);
    CHECK_ERROR(pthread_mutex_unlock(&mutex), EINVAL);
    CHECK_OK(pthread_mutex_init(&mutex, NULL));
    CHECK_OK(lock_and_unlock(&mutex));
}

static const struct initialiser {
    const char *name;
    pthread_mutex_t mutex;
    int timed_relock;
    int foreign_unlock;
} initialisers[] = {
    {"default", PTHREAD_MUTEX_INITIALIZER, ETIMEDOUT, 0},
    {"recursive", PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP, 0, EPERM},
    {"errorcheck", PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP, EDEADLK, EPERM},
    {"adaptive", PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP, ETIMEDOUT, 0},
};

TEST_EACH(static_initialiser_sets_the_type, initialisers)
{
    pthread_mutex_t mutex = variant->mutex;
    CHECK_OK(pthread_mutex_lock(&mutex));
    CHECK_ERROR(pthread_mutex_timedlock(&mutex, &(struct timespec){0, 0}), variant->timed_relock);
    CHECK_ERROR(in_thread(trylock_and_unlock, &mutex), EBUSY);
    CHECK_ERROR(in_thread(unlock_only, &mutex), variant->foreign_unlock);
}

TEST(lock_taken_before_the_first_thread_exists_is_handed_over)
{
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    CHECK_OK(pthread_mutex_lock(&mutex));
    struct task *waiter = blocked(start_thread(lock_and_unlock, &mutex));
    CHECK_OK(pthread_mutex_unlock(&mutex));
    CHECK_OK(finish(waiter));
}
