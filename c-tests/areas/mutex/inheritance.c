/* Priority inheritance, as the kernel's scheduler shows it. */
#include "objects.h"

enum { LOW = 10, MIDDLE = 20, HIGH = 30, SUPERVISOR = 40 };

static const struct mutex_kind inheriting = {.protocol = PTHREAD_PRIO_INHERIT};

static bool inherits(const struct mutex_kind *kind)
{
    return kind->protocol == PTHREAD_PRIO_INHERIT;
}

static int lock_at_high_priority(void *mutex)
{
    set_priority(HIGH);
    return lock_and_unlock(mutex);
}

TEST_EACH(owner_runs_at_its_waiters_priority, mutex_kinds, only_if(inherits(variant)))
{
    require_realtime();
    pthread_mutex_t *mutex = new_held_mutex(variant);
    CHECK_EQ(effective_priority(gettid()), 0);
    struct task *waiter = start_peer(variant->shared, lock_at_high_priority, mutex);
    WAIT_UNTIL(effective_priority(gettid()) == HIGH);
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_EQ(effective_priority(gettid()), 0);
    CHECK_OK(finish(waiter));
}

TEST(plain_mutex_lends_nothing)
{
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    CHECK_OK(pthread_mutex_lock(&mutex));
    wait_until_blocked(start_realtime_thread(HIGH, lock_and_unlock, &mutex));
    CHECK_EQ(effective_priority(gettid()), 0);
}

static int lock_briefly(void *mutex)
{
    struct timespec deadline = in_ms(CLOCK_REALTIME, 5);
    return pthread_mutex_timedlock(mutex, &deadline);
}

TEST(boost_ends_when_its_waiter_times_out)
{
    pthread_mutex_t *mutex = new_held_mutex(&inheriting);
    wait_until_blocked(start_realtime_thread(LOW, lock_and_unlock, mutex));
    CHECK_ERROR(finish(start_realtime_thread(HIGH, lock_briefly, mutex)), ETIMEDOUT);
    CHECK_EQ(effective_priority(gettid()), LOW);
}

struct pair {
    pthread_mutex_t *outer;
    pthread_mutex_t *inner;
};

static int lock_both(void *pointer)
{
    const struct pair *pair = pointer;
    CHECK_OK(pthread_mutex_lock(pair->outer));
    CHECK_OK(lock_and_unlock(pair->inner));
    return pthread_mutex_unlock(pair->outer);
}

TEST(boost_passes_along_a_chain)
{
    struct pair pair = {new_mutex(&inheriting), new_mutex(&inheriting)};
    CHECK_OK(pthread_mutex_lock(pair.inner));
    struct task *middle = start_realtime_thread(MIDDLE, lock_both, &pair);
    WAIT_UNTIL(effective_priority(gettid()) == MIDDLE);
    struct task *high = start_realtime_thread(HIGH, lock_and_unlock, pair.outer);
    WAIT_UNTIL(effective_priority(gettid()) == HIGH);
    CHECK_OK(pthread_mutex_unlock(pair.inner));
    CHECK_OK(finish(middle));
    CHECK_OK(finish(high));
}

static int high_has_finished;
static int middle_has_started;

static int hold_until_middle_runs(void *mutex)
{
    CHECK_OK(pthread_mutex_lock(mutex));
    WAIT_UNTIL(LOAD(middle_has_started));
    return pthread_mutex_unlock(mutex);
}

static int keep_the_cpu_busy(void *)
{
    int64_t start = now_ns();
    STORE(middle_has_started, true);
    while (!LOAD(high_has_finished))
        CHECK_LT(ms_since(start), 3000);
    return 0;
}

static int lock_and_say_so(void *mutex)
{
    int error = lock_and_unlock(mutex);
    STORE(high_has_finished, true);
    return error;
}

TEST(busy_middle_thread_cannot_invert_priorities)
{
    pin_to_one_cpu();
    set_priority(SUPERVISOR);
    pthread_mutex_t *mutex = new_mutex(&inheriting);
    struct task *low = start_realtime_thread(LOW, hold_until_middle_runs, mutex);
    WAIT_UNTIL(LOAD(mutex->__data.__owner) == low->id);
    struct task *high = start_realtime_thread(HIGH, lock_and_say_so, mutex);
    CHECK_OK(finish(start_realtime_thread(MIDDLE, keep_the_cpu_busy, NULL)));
    CHECK_OK(finish(high));
    CHECK_OK(finish(low));
}

/* The kernel sees the cycle and says EDEADLK, which a normal mutex must not pass on. */
TEST(cycle_of_normal_mutexes_times_out)
{
    struct pair pair = {new_mutex(&inheriting), new_mutex(&inheriting)};
    CHECK_OK(pthread_mutex_lock(pair.inner));
    struct task *other = blocked(start_thread(lock_both, &pair));
    CHECK_ERROR(lock_briefly(pair.outer), ETIMEDOUT);
    CHECK_OK(pthread_mutex_unlock(pair.inner));
    CHECK_OK(finish(other));
}

static int lock_inner_then_briefly_outer(void *pointer)
{
    struct pair *pair = pointer;
    struct timespec deadline = in_ms(CLOCK_REALTIME, 100);
    CHECK_OK(pthread_mutex_lock(pair->inner));
    CHECK_ERROR(pthread_mutex_timedlock(pair->outer, &deadline), ETIMEDOUT);
    return pthread_mutex_unlock(pair->inner);
}

TEST(cycle_ends_when_another_member_times_out, time_limit(10),
     glibc_differs("blocks for good", "still running"))
{
    struct pair pair = {new_mutex(&inheriting), new_mutex(&inheriting)};
    CHECK_OK(pthread_mutex_lock(pair.outer));
    struct task *other = start_thread(lock_inner_then_briefly_outer, &pair);
    WAIT_UNTIL(is_blocked(other->id) || is_finished(other));
    CHECK_OK(lock_and_unlock(pair.inner));
    CHECK_OK(finish(other));
}

struct queue {
    pthread_mutex_t mutex;
    int served;
};

static int say_my_turn(void *pointer)
{
    struct queue *queue = pointer;
    CHECK_OK(pthread_mutex_lock(&queue->mutex));
    int turn = queue->served++;
    CHECK_OK(pthread_mutex_unlock(&queue->mutex));
    return turn;
}

/* The library looks again after 2 s if it doubts the holder. Only the first waiter gets that far. */
TEST(long_wait_keeps_its_place)
{
    struct { struct queue *queue; struct task *first, *second; } scenes[2];
    for (int shared = 0; shared < 2; shared++) {
        struct queue *queue = scenes[shared].queue = SHARED(struct queue);
        struct mutex_kind kind = {.protocol = PTHREAD_PRIO_INHERIT, .shared = shared, .robust = !shared};
        init_mutex(&queue->mutex, &kind);
        CHECK_OK(pthread_mutex_lock(&queue->mutex));
        wait_until_blocked(scenes[shared].first = start_peer(shared, say_my_turn, queue));
    }
    sleep_ms(1000);
    for (int shared = 0; shared < 2; shared++)
        wait_until_blocked(scenes[shared].second = start_peer(shared, say_my_turn, scenes[shared].queue));
    sleep_ms(1200);
    for (int shared = 0; shared < 2; shared++) {
        CHECK_OK(pthread_mutex_unlock(&scenes[shared].queue->mutex));
        CHECK_EQ(finish(scenes[shared].first), 0);
        CHECK_EQ(finish(scenes[shared].second), 1);
    }
}
