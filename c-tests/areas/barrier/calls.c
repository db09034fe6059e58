#include "objects.h"

static void check_one_round(pthread_barrier_t *barrier, int count)
{
    struct task *others[count];
    for (int i = 1; i < count; i++)
        others[i] = start_thread(wait_at_barrier, barrier);
    for (int i = 1; i < count; i++)
        wait_until_blocked(others[i]);
    int serial_threads = 0;
    for (int i = 0; i < count; i++) {
        int result = i == 0 ? wait_at_barrier(barrier) : finish(others[i]);
        if (result == PTHREAD_BARRIER_SERIAL_THREAD)
            serial_threads++;
        else
            CHECK_OK(result);
    }
    CHECK_EQ(serial_threads, 1);
}

static const struct size {
    const char *name;
    int count;
} sizes[] = {{"1", 1}, {"2", 2}, {"3", 3}, {"70", 70}};

TEST_EACH(opens_for_the_last_arrival_and_names_one_thread, sizes)
{
    pthread_barrier_t barrier;
    CHECK_OK(pthread_barrier_init(&barrier, NULL, (unsigned)variant->count));
    check_one_round(&barrier, variant->count);
    check_one_round(&barrier, variant->count);
    CHECK_OK(pthread_barrier_destroy(&barrier));
}

TEST(impossible_count_is_refused)
{
    pthread_barrier_t barrier;
    CHECK_OK(pthread_barrier_init(&barrier, NULL, 2));
    CHECK_ERROR(pthread_barrier_init(&barrier, NULL, 0), EINVAL);
    CHECK_ERROR(pthread_barrier_init(&barrier, NULL, UINT_MAX), EINVAL);
    check_one_round(&barrier, 2);
}

TEST(huge_count_is_not_truncated)
{
    static pthread_barrier_t barrier;
    CHECK_OK(pthread_barrier_init(&barrier, NULL, (1u << 30) + 1));
    wait_until_blocked(start_thread(wait_at_barrier, &barrier));
}

static int destroy_barrier(void *barrier)
{
    return pthread_barrier_destroy(barrier);
}

TEST(destroy_refuses_while_a_thread_waits, glibc_differs("blocks", "is_finished(destroyer)"))
{
    pthread_barrier_t barrier;
    CHECK_OK(pthread_barrier_init(&barrier, NULL, 2));
    struct task *waiter = blocked(start_thread(wait_at_barrier, &barrier));
    struct task *destroyer = start_thread(destroy_barrier, &barrier);
    CHECK_ERROR(finish_soon(destroyer), EBUSY);
    int own = wait_at_barrier(&barrier);
    CHECK_EQ(own + finish(waiter), PTHREAD_BARRIER_SERIAL_THREAD);
    CHECK_OK(pthread_barrier_destroy(&barrier));
}

TEST(round_counter_wraps, library_only())
{
    pthread_barrier_t barrier;
    CHECK_OK(pthread_barrier_init(&barrier, NULL, 3));
    /* The round is in the top 31 bits of the first word. */
    uint32_t word = (uint32_t)-2 << 1;
    memcpy(&barrier, &word, sizeof word);
    for (int round = 0; round < 4; round++)
        check_one_round(&barrier, 3);
    memcpy(&word, &barrier, sizeof word);
    CHECK_EQ(word >> 1, 2);
}

TEST(attributes)
{
    pthread_barrierattr_t set;
    int sharing;
    memset(&set, 0xff, sizeof set);
    CHECK_OK(pthread_barrierattr_init(&set));
    CHECK_OK(pthread_barrierattr_getpshared(&set, &sharing));
    CHECK_EQ(sharing, PTHREAD_PROCESS_PRIVATE);
    CHECK_OK(pthread_barrierattr_setpshared(&set, PTHREAD_PROCESS_SHARED));
    CHECK_ERROR(pthread_barrierattr_setpshared(&set, 2), EINVAL);
    CHECK_OK(pthread_barrierattr_getpshared(&set, &sharing));
    CHECK_EQ(sharing, PTHREAD_PROCESS_SHARED);
    CHECK_OK(pthread_barrierattr_destroy(&set));
}
