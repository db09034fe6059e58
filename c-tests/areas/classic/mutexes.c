/* rsync_mutexes_*. */
#include "objects.h"
#include <rsync.h>

enum { COUNT = 5, WORKERS = 4, ROUNDS = 3000 };

static struct stage {
    pthread_mutex_t mutexes[COUNT];
    int balances[COUNT];
    int stop;
} *stage;
static pthread_mutex_t *all[COUNT];

/* Every mutex is shared, so that either threads or processes can use it. */
static void set_up(int type, bool robust, int protocol)
{
    stage = SHARED(struct stage);
    for (int i = 0; i < COUNT; i++) {
        all[i] = &stage->mutexes[i];
        init_mutex(all[i], &(struct mutex_kind){"", type, protocol, robust, true});
    }
}

static void set_up_plain(void)
{
    set_up(PTHREAD_MUTEX_NORMAL, false, PTHREAD_PRIO_NONE);
}

static int probe(void *)
{
    int held = 0;
    for (int i = 0; i < COUNT; i++)
        held |= (trylock_and_unlock(all[i]) != 0) << i;
    return held;
}

/* A bit for each mutex that is held. */
static int held(void)
{
    return in_thread(probe, NULL);
}

static int shuffle_money(void *argument)
{
    uint64_t seed = (uintptr_t)argument + 1;
    for (int round = 0; round < ROUNDS; round++) {
        pthread_mutex_t *set[COUNT];
        size_t count = 2 + random_below(&seed, COUNT - 1);
        for (size_t i = 0; i < count; i++)
            set[i] = all[random_below(&seed, COUNT)];
        CHECK_OK(rsync_mutexes_lock(set, count, NULL));
        int *from = &stage->balances[set[0] - all[0]];
        int balance = *from;
        if (round % 256 == 0)
            sleep_us(50);
        *from = balance - 1;
        stage->balances[set[count - 1] - all[0]]++;
        CHECK_OK(rsync_mutexes_unlock(set, count));
    }
    return 0;
}

static const struct {
    const char *name;
    int type;
    bool robust;
} kinds[] = {
    {"normal", PTHREAD_MUTEX_NORMAL, false},
    {"recursive", PTHREAD_MUTEX_RECURSIVE, false},
    {"error_checking", PTHREAD_MUTEX_ERRORCHECK, false},
    {"robust_between_processes", PTHREAD_MUTEX_NORMAL, true},
};

TEST_EACH(random_sets_in_random_order_never_deadlock, kinds)
{
    struct task *tasks[WORKERS];
    set_up(variant->type, variant->robust, PTHREAD_PRIO_NONE);
    for (uintptr_t i = 0; i < WORKERS; i++)
        tasks[i] = start_peer(variant->robust, shuffle_money, (void *)i);
    finish_all(tasks, WORKERS);
    int total = 0;
    for (int i = 0; i < COUNT; i++)
        total += stage->balances[i];
    CHECK_EQ(total, 0);
    CHECK_EQ(held(), 0);
}

static int take_all(void *)
{
    CHECK_OK(rsync_mutexes_lock(all, COUNT, NULL));
    return rsync_mutexes_unlock(all, COUNT);
}

TEST(yields_to_a_thread_that_locks_one_by_one_in_any_order)
{
    set_up_plain();
    for (int first = 0; first < COUNT; first++) {
        CHECK_OK(pthread_mutex_lock(all[first]));
        struct task *taker = blocked(start_thread(take_all, NULL));
        for (int i = 1; i < COUNT; i++)
            CHECK_OK(pthread_mutex_lock(all[(first + i) % COUNT]));
        CHECK_OK(rsync_mutexes_unlock(all, COUNT));
        CHECK_OK(finish(taker));
    }
}

static int hog(void *mutex)
{
    while (!LOAD(stage->stop)) {
        CHECK_OK(pthread_mutex_lock(mutex));
        sleep_us(200);
        CHECK_OK(pthread_mutex_unlock(mutex));
    }
    return 0;
}

TEST(gets_mutexes_that_are_never_free_together)
{
    struct task *hogs[COUNT];
    set_up_plain();
    for (int i = 0; i < COUNT; i++)
        hogs[i] = start_thread(hog, all[i]);
    WAIT_UNTIL(held() == (1 << COUNT) - 1);
    CHECK_OK(take_all(NULL));
    STORE(stage->stop, 1);
    finish_all(hogs, COUNT);
}

/* Swaps one mutex for the other, always holding one, so that a set has to start again and again. */
static int lock_hand_over_hand(void *)
{
    CHECK_OK(pthread_mutex_lock(all[0]));
    STORE(stage->balances[0], 1);
    for (int step = 0; step < 14; step++) {
        sleep_us(500);
        CHECK_OK(pthread_mutex_lock(all[(step + 1) % 2]));
        CHECK_OK(pthread_mutex_unlock(all[step % 2]));
    }
    return pthread_mutex_unlock(all[0]);
}

/* The kernel takes a cycle of inheriting mutexes for a deadlock, even if one wait has a limit. */
TEST_EACH(closes_no_cycle_of_inheriting_mutexes, kinds)
{
    set_up(variant->type, variant->robust, PTHREAD_PRIO_INHERIT);
    struct task *other = start_peer(variant->robust, lock_hand_over_hand, NULL);
    WAIT_UNTIL(LOAD(stage->balances[0]));
    CHECK_OK(take_all(NULL));
    CHECK_OK(finish(other));
}

static int give_up(void *)
{
    size_t failed = 0;
    CHECK_ERROR(rsync_mutexes_trylock(all, COUNT, &failed), EBUSY);
    CHECK_EQ(failed, 3);
    struct timespec soon = in_ms(CLOCK_REALTIME, 5);
    CHECK_ERROR(rsync_mutexes_clocklock(all, COUNT, NULL, CLOCK_REALTIME, &soon), ETIMEDOUT);
    CHECK(has_passed(CLOCK_REALTIME, soon));
    return 0;
}

TEST(holds_nothing_after_giving_up)
{
    struct timespec past = {0};
    set_up_plain();
    CHECK_OK(pthread_mutex_lock(all[3]));
    in_thread(give_up, NULL);
    CHECK_EQ(held(), 1 << 3);
    CHECK_OK(pthread_mutex_unlock(all[3]));
    CHECK_OK(rsync_mutexes_clocklock(all, COUNT, NULL, CLOCK_MONOTONIC, &past));
    CHECK_EQ(held(), (1 << COUNT) - 1);
}

TEST(hands_a_dead_owners_mutex_over_for_repair)
{
    size_t failed = 0;
    set_up(PTHREAD_MUTEX_NORMAL, true, PTHREAD_PRIO_NONE);
    pthread_mutex_t *set[] = {all[4], all[0], all[1], all[2]};
    CHECK_OK(in_process(lock_only, all[2]));
    CHECK_ERROR(rsync_mutexes_lock(set, COUNT_OF(set), &failed), EOWNERDEAD);
    CHECK_EQ(failed, 3);
    CHECK_EQ(held(), 1 << 2);
    CHECK_OK(pthread_mutex_consistent(set[failed]));
    CHECK_OK(pthread_mutex_unlock(set[failed]));
    CHECK_OK(take_all(NULL));

    CHECK_OK(in_process(lock_only, all[4]));
    CHECK_ERROR(rsync_mutexes_trylock(set, COUNT_OF(set), &failed), EOWNERDEAD);
    CHECK_OK(pthread_mutex_unlock(set[failed]));
    CHECK_ERROR(rsync_mutexes_lock(set, COUNT_OF(set), &failed), ENOTRECOVERABLE);
    CHECK_EQ(failed, 0);
    CHECK_EQ(held(), 1 << 4);
}

TEST(takes_a_large_set_with_repeats)
{
    enum { DISTINCT = 5000 };
    static pthread_mutex_t mutexes[DISTINCT];
    static pthread_mutex_t *set[2 * DISTINCT];
    for (size_t i = 0; i < COUNT_OF(set); i++)
        set[i] = &mutexes[i * 7 % DISTINCT];
    errno = 0;
    CHECK_OK(rsync_mutexes_lock(set, COUNT_OF(set), NULL));
    CHECK_EQ(errno, 0);
    for (size_t i = 0; i < DISTINCT; i++)
        CHECK_ERROR(pthread_mutex_trylock(&mutexes[i]), EBUSY);
    CHECK_OK(rsync_mutexes_unlock(set, COUNT_OF(set)));
    CHECK_OK(rsync_mutexes_trylock(set, COUNT_OF(set), NULL));
}

TEST(misuse_changes_nothing_else)
{
    size_t failed = 0;
    struct timespec bad = {.tv_nsec = NS_PER_SECOND};
    set_up(PTHREAD_MUTEX_ERRORCHECK, false, PTHREAD_PRIO_NONE);
    pthread_mutex_t *with_null[] = {all[0], NULL};
    CHECK_OK(rsync_mutexes_lock(NULL, 0, NULL));
    CHECK_OK(rsync_mutexes_unlock(NULL, 0));
    CHECK_ERROR(rsync_mutexes_lock(NULL, 1, NULL), EINVAL);
    CHECK_ERROR(rsync_mutexes_lock(all, SIZE_MAX, NULL), EINVAL);
    CHECK_ERROR(rsync_mutexes_lock(with_null, 2, NULL), EINVAL);
    CHECK_ERROR(rsync_mutexes_clocklock(all, 2, NULL, CLOCK_MONOTONIC, &bad), EINVAL);
    CHECK_OK(pthread_mutex_lock(all[2]));
    CHECK_ERROR(rsync_mutexes_lock(all, COUNT, &failed), EDEADLK);
    CHECK_EQ(failed, 2);
    CHECK_EQ(held(), 1 << 2);
    CHECK_ERROR(rsync_mutexes_unlock(all, COUNT), EPERM);
    CHECK_EQ(held(), 0);
}
