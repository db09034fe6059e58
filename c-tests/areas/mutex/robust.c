/* Recovery from an owner's death, for every type, with and without inheritance and sharing. */
#include "objects.h"

static void abandon(const struct mutex_kind *kind, pthread_mutex_t *mutex)
{
    CHECK_OK(in_peer(kind->shared, lock_only, mutex));
}

static void recover(pthread_mutex_t *mutex)
{
    CHECK_ERROR(in_thread(trylock_and_unlock, mutex), EBUSY);
    CHECK_OK(pthread_mutex_consistent(mutex));
    CHECK_EQ(mutex->__data.__owner, gettid());
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_OK(in_thread(trylock_and_unlock, mutex));
}

TEST_EACH(every_lock_call_reports_the_death, mutex_kinds, only_if(variant->robust))
{
    pthread_mutex_t *mutex = new_mutex(variant);
    struct timespec long_ago = {0, 0};
    abandon(variant, mutex);
    CHECK_ERROR(pthread_mutex_lock(mutex), EOWNERDEAD);
    recover(mutex);
    abandon(variant, mutex);
    CHECK_ERROR(pthread_mutex_trylock(mutex), EOWNERDEAD);
    recover(mutex);
    abandon(variant, mutex);
    CHECK_ERROR(pthread_mutex_timedlock(mutex, &long_ago), EOWNERDEAD);
    recover(mutex);
    abandon(variant, mutex);
    CHECK_ERROR(pthread_mutex_clocklock(mutex, CLOCK_MONOTONIC, &long_ago), EOWNERDEAD);
    recover(mutex);
    CHECK_OK(pthread_mutex_destroy(mutex));
}

TEST_EACH(second_death_is_reported_again, mutex_kinds, only_if(variant->robust))
{
    pthread_mutex_t *mutex = new_mutex(variant);
    abandon(variant, mutex);
    CHECK_ERROR(in_peer(variant->shared, lock_only, mutex), EOWNERDEAD);
    CHECK_ERROR(pthread_mutex_lock(mutex), EOWNERDEAD);
    recover(mutex);
}

static const char *unless_inheriting(const struct mutex_kind *kind, const char *difference)
{
    return kind->protocol == PTHREAD_PRIO_INHERIT ? NULL : difference;
}

TEST_EACH(unlock_without_repair_is_final, mutex_kinds, only_if(variant->robust),
          glibc_differs(unless_inheriting(variant, "wakes only the first sleeper"),
                        "is_finished(sleepers[i])"))
{
    pthread_mutex_t *mutex = new_mutex(variant);
    struct task *sleepers[3];
    abandon(variant, mutex);
    CHECK_ERROR(pthread_mutex_lock(mutex), EOWNERDEAD);
    for (size_t i = 0; i < COUNT_OF(sleepers); i++)
        sleepers[i] = blocked(start_peer(variant->shared, lock_only, mutex));
    CHECK_OK(pthread_mutex_unlock(mutex));
    for (size_t i = 0; i < COUNT_OF(sleepers); i++) {
        CHECK_ERROR(finish_soon(sleepers[i]), ENOTRECOVERABLE);
    }
    CHECK_ERROR(pthread_mutex_lock(mutex), ENOTRECOVERABLE);
    CHECK_ERROR(pthread_mutex_timedlock(mutex, &(struct timespec){0, 0}), ENOTRECOVERABLE);
    CHECK_ERROR(pthread_mutex_consistent(mutex), EINVAL);
    CHECK_OK(pthread_mutex_destroy(mutex));
    init_mutex(mutex, variant);
    CHECK_OK(lock_and_unlock(mutex));
}

TEST_EACH(trylock_leaves_an_unrecoverable_mutex_so, mutex_kinds,
          only_if(variant->robust && variant->type == PTHREAD_MUTEX_NORMAL),
          glibc_differs(unless_inheriting(variant, "leaves it locked"),
                        "(EBUSY), expected"))
{
    pthread_mutex_t *mutex = new_mutex(variant);
    abandon(variant, mutex);
    CHECK_ERROR(pthread_mutex_lock(mutex), EOWNERDEAD);
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_ERROR(pthread_mutex_trylock(mutex), ENOTRECOVERABLE);
    CHECK_ERROR(pthread_mutex_trylock(mutex), ENOTRECOVERABLE);
}

TEST_EACH(consistent_needs_an_inconsistent_mutex, mutex_kinds,
          only_if(variant->type == PTHREAD_MUTEX_NORMAL))
{
    pthread_mutex_t *mutex = new_mutex(variant);
    CHECK_ERROR(pthread_mutex_consistent(mutex), EINVAL);
    CHECK_OK(pthread_mutex_lock(mutex));
    CHECK_ERROR(pthread_mutex_consistent(mutex), EINVAL);
    CHECK_OK(pthread_mutex_unlock(mutex));
}

static int lock_three_times(void *mutex)
{
    for (int i = 0; i < 3; i++)
        CHECK_OK(pthread_mutex_lock(mutex));
    return 0;
}

TEST_EACH(dead_owners_recursion_is_forgotten, mutex_kinds,
          only_if(variant->robust && variant->type == PTHREAD_MUTEX_RECURSIVE))
{
    pthread_mutex_t *mutex = new_mutex(variant);
    CHECK_OK(in_peer(variant->shared, lock_three_times, mutex));
    CHECK_ERROR(pthread_mutex_lock(mutex), EOWNERDEAD);
    CHECK_OK(pthread_mutex_lock(mutex));
    CHECK_OK(pthread_mutex_consistent(mutex));
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_ERROR(in_thread(trylock_and_unlock, mutex), EBUSY);
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_OK(in_thread(trylock_and_unlock, mutex));
}

TEST_EACH(stalled_mutex_stays_locked, mutex_kinds,
          only_if(!variant->robust && variant->type == PTHREAD_MUTEX_ERRORCHECK))
{
    pthread_mutex_t *mutex = new_mutex(variant);
    abandon(variant, mutex);
    struct timespec soon = in_ms(CLOCK_REALTIME, 2);
    CHECK_ERROR(pthread_mutex_trylock(mutex), EBUSY);
    CHECK_ERROR(pthread_mutex_timedlock(mutex, &soon), ETIMEDOUT);
}

enum { MANY = 64 };

struct collection {
    pthread_mutex_t mutexes[MANY];
    bool is_held[MANY];
};

static int lock_and_unlock_in_any_order(void *pointer)
{
    struct collection *collection = pointer;
    uint64_t seed = 1;
    for (int step = 0; step < 5000; step++) {
        uint32_t i = random_below(&seed, MANY);
        if (collection->is_held[i])
            CHECK_OK(pthread_mutex_unlock(&collection->mutexes[i]));
        else
            CHECK_OK(pthread_mutex_lock(&collection->mutexes[i]));
        collection->is_held[i] = !collection->is_held[i];
    }
    return 0;
}

TEST(exactly_the_held_mutexes_are_reported)
{
    struct collection *collection = SHARED(struct collection);
    for (int i = 0; i < MANY; i++) {
        int protocol = i % 3 == 0 ? PTHREAD_PRIO_INHERIT : PTHREAD_PRIO_NONE;
        struct mutex_kind kind = {.type = i % 4, .protocol = protocol, .robust = true};
        init_mutex(&collection->mutexes[i], &kind);
    }
    CHECK_OK(in_thread(lock_and_unlock_in_any_order, collection));
    for (int i = 0; i < MANY; i++) {
        int expected = collection->is_held[i] ? EOWNERDEAD : 0;
        CHECK_ERROR(pthread_mutex_trylock(&collection->mutexes[i]), expected);
    }
}

static int unmap_a_released_neighbour(void *kept)
{
    pthread_mutex_t *passing = new_mutex(&(struct mutex_kind){.robust = true});
    CHECK_OK(pthread_mutex_lock(kept));
    CHECK_OK(lock_and_unlock(passing));
    CHECK_OK(pthread_mutex_destroy(passing));
    return munmap(passing, sizeof *passing);
}

TEST(released_mutex_leaves_the_threads_list)
{
    pthread_mutex_t *kept = new_mutex(&(struct mutex_kind){.robust = true});
    CHECK_OK(in_thread(unmap_a_released_neighbour, kept));
    CHECK_ERROR(pthread_mutex_trylock(kept), EOWNERDEAD);
}
