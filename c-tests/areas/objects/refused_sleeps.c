/* When the kernel refuses to let a thread sleep, every wait of the toolkit gives that error, and
 * leaves its object usable. */
#include "allocators.h"
#include "filters.h"

#include <linux/futex.h>

enum { REFUSAL = EACCES };

static int (*refused_call)(void *);

static int call_without_sleep(void *object)
{
    answer_calls_with(SYS_futex, 1, 31, FUTEX_WAIT, SECCOMP_RET_ERRNO | REFUSAL);
    answer_calls_with(SYS_futex, 1, 31, FUTEX_WAIT_BITSET, SECCOMP_RET_ERRNO | REFUSAL);
    refuse_calls(SYS_futex_waitv, REFUSAL);
    return refused_call(object);
}

static int refused(int (*call)(void *), void *object)
{
    refused_call = call;
    return in_thread(call_without_sleep, object);
}

TEST(semaphore_set, time_limit(10))
{
    rsync_semset_t *set = NEW_SET(0);
    CHECK_ERROR(refused(apply_list, &(struct set_call){set, OPS({0, 0, -1})}), REFUSAL);
    CHECK_OK(rsync_semset_apply(set, OPS({0, 0, 1})));
    CHECK_EQ(value_of(set, 0), 1);
}

TEST(allocator, time_limit(10))
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(1);
    struct client holder = JOIN(allocator, 1);
    CHECK_OK(TRY(holder, 1));
    CHECK_ERROR(refused(join_and_request, NEWCOMER(allocator, 1)), REFUSAL);
    CHECK_OK(LEAVE(holder));
    CHECK(HAS_AVAILABLE(allocator, 1));
}

static int wait_for_both(void *objects)
{
    return rsync_waitable_waitall(objects, 2, NULL);
}

TEST(waitables, time_limit(10))
{
    rsync_waitable_t *objects[] = {new_event(0), new_semaphore(1, 1)};
    CHECK_ERROR(refused(wait_for, objects[0]), REFUSAL);
    CHECK_ERROR(refused(wait_for_both, objects), REFUSAL);
    CHECK_OK(rsync_waitable_set(objects[0]));
    CHECK_OK(wait_for_both(objects));
}

TEST(channel, time_limit(10))
{
    rsync_channel_t *channel = new_number_channel();
    CHECK_ERROR(-refused(receive_number, channel), REFUSAL);
    CHECK_ERROR(-refused(call_with_seven, channel), REFUSAL);
    CHECK(is_empty(channel));
    CHECK_OK(send_number(channel, 1));
    CHECK_ERROR(refused(send_seven, channel), REFUSAL);
    CHECK_EQ(receive_number(channel), 1);
}

static int acquire_as_second(void *lock)
{
    return rsync_lock_acquire(lock, 1);
}

TEST(lock_algorithms, time_limit(10))
{
    static rsync_lock_t lock;
    for (int algorithm = RSYNC_LOCK_DEKKER; algorithm <= RSYNC_LOCK_FCFS; algorithm++) {
        CHECK_OK(rsync_lock_init(&lock, PTHREAD_PROCESS_PRIVATE, algorithm, 2));
        CHECK_OK(rsync_lock_acquire(&lock, 0));
        CHECK_ERROR(refused(acquire_as_second, &lock), REFUSAL);
        CHECK_OK(rsync_lock_release(&lock, 0));
        CHECK_OK(rsync_lock_tryacquire(&lock, 1));
    }
}

static int enter(void *monitor)
{
    return rsync_monitor_enter(monitor);
}

static int wait_inside(void *monitor)
{
    CHECK_OK(rsync_monitor_enter(monitor));
    int error = rsync_monitor_wait(monitor, 0, 0);
    CHECK_OK(rsync_monitor_leave(monitor));
    return error;
}

TEST(monitors, time_limit(10))
{
    static rsync_monitor_t monitor;
    for (int kind = 0; kind < 4; kind++) {
        int sharing = kind & 1 ? PTHREAD_PROCESS_SHARED : PTHREAD_PROCESS_PRIVATE;
        int discipline = kind & 2 ? RSYNC_MONITOR_HOARE : RSYNC_MONITOR_MESA;
        CHECK_OK(rsync_monitor_init(&monitor, sharing, discipline));
        CHECK_ERROR(refused(wait_inside, &monitor), REFUSAL);
        CHECK_OK(rsync_monitor_enter(&monitor));
        CHECK_ERROR(refused(enter, &monitor), REFUSAL);
        CHECK_OK(rsync_monitor_leave(&monitor));
        CHECK_OK(rsync_monitor_destroy(&monitor));
    }
}

static int lock_both(void *mutexes)
{
    return rsync_mutexes_lock(mutexes, 2, NULL);
}

TEST(several_mutexes, time_limit(10))
{
    pthread_mutex_t mutexes[2] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};
    CHECK_OK(pthread_mutex_lock(&mutexes[1]));
    CHECK_ERROR(refused(lock_both, (pthread_mutex_t *[]){&mutexes[0], &mutexes[1]}), REFUSAL);
    CHECK_OK(pthread_mutex_trylock(&mutexes[0]));
}
