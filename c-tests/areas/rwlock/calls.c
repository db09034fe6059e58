#include "rwlock.h"

static const struct preference {
    const char *name;
    int kind;
    bool shared;
    bool biased;
} preferences[] = {
    {"default", PTHREAD_RWLOCK_DEFAULT_NP, false, false},
    {"default+biased", PTHREAD_RWLOCK_DEFAULT_NP, false, true},
    {"default+shared", PTHREAD_RWLOCK_DEFAULT_NP, true, false},
    {"prefer_writer", PTHREAD_RWLOCK_PREFER_WRITER_NP, false, false},
    {"nonrecursive", PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP, false, false},
    {"nonrecursive+biased", PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP, false, true},
    {"nonrecursive+shared", PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP, true, false},
};

static bool holds_readers_back(const struct preference *preference)
{
    return preference->kind == PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP;
}

static pthread_rwlock_t *new_rwlock(const struct preference *preference)
{
    pthread_rwlock_t *rwlock = SHARED(pthread_rwlock_t);
    init_rwlock(rwlock, preference->shared, preference->kind);
    if (preference->biased)
        make_biased(rwlock);
    return rwlock;
}

static struct task *queue_writer(const struct preference *preference, pthread_rwlock_t *rwlock)
{
    struct task *writer = start_peer(preference->shared, write_once, rwlock);
    /* Long enough for a writer to have started holding readers back. */
    sleep_ms(5);
    wait_until_blocked(writer);
    return writer;
}

TEST_EACH(writer_waits_for_the_last_reader, preferences)
{
    enum { READ_LOCKS = 100000 };
    pthread_rwlock_t *rwlock = new_rwlock(variant);
    for (int i = 0; i < READ_LOCKS; i++)
        CHECK_OK(pthread_rwlock_rdlock(rwlock));
    CHECK_OK(in_peer(variant->shared, read_once, rwlock));
    CHECK_ERROR(try_to_write(rwlock), EBUSY);
    CHECK_ERROR(pthread_rwlock_timedwrlock(rwlock, &(struct timespec){0, 0}), ETIMEDOUT);
    struct task *writer = queue_writer(variant, rwlock);
    for (int i = 1; i < READ_LOCKS; i++)
        CHECK_OK(pthread_rwlock_unlock(rwlock));
    wait_until_blocked(writer);
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    CHECK_OK(finish(writer));
    CHECK_OK(pthread_rwlock_destroy(rwlock));
}

/* Half a billion calls take too long, so this finds the count and sets it near its limit. */
TEST(read_locks_stop_at_their_limit, library_only())
{
    enum { RECOGNISABLE = 100001, LIMIT = (1 << 29) - 1 };
    pthread_rwlock_t *rwlock = new_rwlock(&preferences[0]);
    for (int i = 0; i < RECOGNISABLE; i++)
        CHECK_OK(pthread_rwlock_rdlock(rwlock));
    void *count = memmem(rwlock, sizeof *rwlock, &(int){RECOGNISABLE}, sizeof(int));
    CHECK(count != NULL);
    memcpy(count, &(int){LIMIT - 1}, sizeof(int));

    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    CHECK_ERROR(pthread_rwlock_rdlock(rwlock), EAGAIN);
    CHECK_ERROR(pthread_rwlock_tryrdlock(rwlock), EAGAIN);
    CHECK_ERROR(pthread_rwlock_timedrdlock(rwlock, &(struct timespec){LONG_MAX, 0}), EAGAIN);
    CHECK_ERROR(try_to_write(rwlock), EBUSY);
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    CHECK_OK(try_to_read(rwlock));
}

enum { READERS = 4 };
static int readers_inside;

static int read_with_the_others(void *rwlock)
{
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    ADD(readers_inside, 1);
    WAIT_UNTIL(LOAD(readers_inside) == READERS);
    return pthread_rwlock_unlock(rwlock);
}

TEST_EACH(unlock_admits_all_readers_together, preferences)
{
    pthread_rwlock_t *rwlock = new_rwlock(variant);
    struct task *readers[READERS];
    CHECK_OK(pthread_rwlock_wrlock(rwlock));
    for (int i = 0; i < READERS; i++)
        readers[i] = blocked(start_thread(read_with_the_others, rwlock));
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    finish_all(readers, READERS);
}

TEST_EACH(writer_cannot_lock_again, preferences)
{
    pthread_rwlock_t *rwlock = new_rwlock(variant);
    struct timespec far_off = {LONG_MAX, 0};
    CHECK_OK(pthread_rwlock_wrlock(rwlock));
    CHECK_ERROR(pthread_rwlock_wrlock(rwlock), EDEADLK);
    CHECK_ERROR(pthread_rwlock_rdlock(rwlock), EDEADLK);
    CHECK_ERROR(pthread_rwlock_timedwrlock(rwlock, &far_off), EDEADLK);
    CHECK_ERROR(pthread_rwlock_timedrdlock(rwlock, &far_off), EDEADLK);
    CHECK_ERROR(pthread_rwlock_clockwrlock(rwlock, CLOCK_MONOTONIC, &far_off), EDEADLK);
    CHECK_ERROR(pthread_rwlock_clockrdlock(rwlock, CLOCK_MONOTONIC, &far_off), EDEADLK);
    CHECK_ERROR(try_to_write(rwlock), EBUSY);
    CHECK_ERROR(try_to_read(rwlock), EBUSY);
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    CHECK_OK(in_peer(variant->shared, try_to_write, rwlock));
}

TEST_EACH(second_read_lock_passes_a_queued_writer, preferences,
          only_if(!holds_readers_back(variant)))
{
    pthread_rwlock_t *rwlock = new_rwlock(variant);
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    struct task *writer = queue_writer(variant, rwlock);
    CHECK_OK(try_to_read(rwlock));
    CHECK_OK(in_peer(variant->shared, read_once, rwlock));
    /* At a second each, these would overrun the time limit. */
    for (int i = 0; i < 200; i++)
        CHECK_OK(read_once(rwlock));
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    CHECK_OK(finish(writer));
}

TEST_EACH(second_read_lock_never_times_out, preferences, only_if(!holds_readers_back(variant)))
{
    pthread_rwlock_t *rwlock = new_rwlock(variant);
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    struct task *writer = queue_writer(variant, rwlock);
    for (int microseconds = -100; microseconds <= 300; microseconds += 200) {
        struct timespec deadline = in_us(CLOCK_REALTIME, microseconds);
        CHECK_OK(unlock_after(rwlock, pthread_rwlock_timedrdlock(rwlock, &deadline)));
    }
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    CHECK_OK(finish(writer));
}

static void check_writer_goes_first(pthread_rwlock_t *rwlock)
{
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    struct task *writer = blocked(start_thread(write_and_say_so, rwlock));
    CHECK_ERROR(in_thread(try_to_read, rwlock), EBUSY);
    struct task *reader = start_thread(read_after_the_writer, rwlock);
    sleep_ms(50);
    wait_until_blocked(reader);
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    CHECK_OK(finish(writer));
    CHECK_OK(finish(reader));
}

TEST_EACH(queued_writer_goes_before_new_readers, preferences, only_if(holds_readers_back(variant)))
{
    check_writer_goes_first(new_rwlock(variant));
}

/* glibc waits for it without end. A busy machine or a CPU quota can keep a writer away for 100 ms. */
TEST_EACH(a_late_writer_keeps_its_turn_for_a_while, preferences, only_if(holds_readers_back(variant)),
          library_only(), with_options("shared=rsync"))
{
    pthread_rwlock_t *rwlock = new_rwlock(variant);
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    suspend_thread(blocked(start_thread(write_and_say_so, rwlock)), 0);
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    int64_t start = now_ns();
    CHECK_OK(read_once(rwlock));
    CHECK_LT(200, ms_since(start));
}

TEST(static_initialiser_prefers_writers)
{
    pthread_rwlock_t rwlock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
    check_writer_goes_first(&rwlock);
}

TEST(default_initialisers_admit_a_second_read_lock)
{
    pthread_rwlock_t rwlocks[2] = {PTHREAD_RWLOCK_INITIALIZER};
    memset(&rwlocks[1], 0xff, sizeof rwlocks[1]);
    CHECK_OK(pthread_rwlock_init(&rwlocks[1], NULL));
    for (size_t i = 0; i < COUNT_OF(rwlocks); i++) {
        CHECK_OK(pthread_rwlock_rdlock(&rwlocks[i]));
        struct task *writer = queue_writer(&preferences[0], &rwlocks[i]);
        CHECK_OK(read_once(&rwlocks[i]));
        CHECK_OK(pthread_rwlock_unlock(&rwlocks[i]));
        CHECK_OK(finish(writer));
    }
}

static int write_briefly(void *rwlock)
{
    struct timespec deadline = in_ms(CLOCK_REALTIME, 30);
    return unlock_after(rwlock, pthread_rwlock_timedwrlock(rwlock, &deadline));
}

TEST_EACH(writer_that_gives_up_lets_readers_in, preferences)
{
    pthread_rwlock_t *rwlock = new_rwlock(variant);
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    struct task *writer = start_peer(variant->shared, write_briefly, rwlock);
    WAIT_UNTIL(is_blocked(writer->id) || is_finished(writer));
    CHECK_OK(in_peer(variant->shared, read_once, rwlock));
    CHECK_ERROR(finish(writer), ETIMEDOUT);
    CHECK_OK(try_to_read(rwlock));
}

struct document {
    pthread_rwlock_t *rwlock;
    int readers;
    int writers;
    int seeds;
};

static int read_and_write(void *pointer)
{
    struct document *document = pointer;
    uint64_t seed = (uint64_t)ADD(document->seeds, 1);
    for (int i = 0; i < 20000; i++) {
        bool is_write = random_below(&seed, 8) == 0;
        int *inside = is_write ? &document->writers : &document->readers;
        CHECK_OK((is_write ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(document->rwlock));
        ADD(*inside, 1);
        if (random_below(&seed, 2000) == 0)
            sleep_us(100);
        CHECK_EQ(LOAD(document->writers), is_write);
        CHECK(!is_write || LOAD(document->readers) == 0);
        ADD(*inside, -1);
        CHECK_OK(pthread_rwlock_unlock(document->rwlock));
    }
    return 0;
}

TEST_EACH(readers_and_writers_never_meet, preferences)
{
    struct document *document = SHARED(struct document);
    document->rwlock = new_rwlock(variant);
    run_together(5, variant->shared, read_and_write, document);
    CHECK_OK(try_to_write(document->rwlock));
}

TEST(attributes)
{
    pthread_rwlockattr_t set;
    int kind;
    int sharing;
    memset(&set, 0xff, sizeof set);
    CHECK_OK(pthread_rwlockattr_init(&set));
    CHECK_OK(pthread_rwlockattr_getkind_np(&set, &kind));
    CHECK_OK(pthread_rwlockattr_getpshared(&set, &sharing));
    CHECK_EQ(kind, PTHREAD_RWLOCK_PREFER_READER_NP);
    CHECK_EQ(sharing, PTHREAD_PROCESS_PRIVATE);

    CHECK_OK(pthread_rwlockattr_setkind_np(&set, PTHREAD_RWLOCK_PREFER_WRITER_NP));
    CHECK_OK(pthread_rwlockattr_setpshared(&set, PTHREAD_PROCESS_SHARED));
    CHECK_ERROR(pthread_rwlockattr_setkind_np(&set, 3), EINVAL);
    CHECK_ERROR(pthread_rwlockattr_setkind_np(&set, -1), EINVAL);
    CHECK_ERROR(pthread_rwlockattr_setpshared(&set, 2), EINVAL);
    CHECK_OK(pthread_rwlockattr_getkind_np(&set, &kind));
    CHECK_OK(pthread_rwlockattr_getpshared(&set, &sharing));
    CHECK_EQ(kind, PTHREAD_RWLOCK_PREFER_WRITER_NP);
    CHECK_EQ(sharing, PTHREAD_PROCESS_SHARED);
    CHECK_OK(pthread_rwlockattr_destroy(&set));
}

/* The kernel refuses to sleep on such an address. */
TEST(waiting_for_a_misaligned_lock_gives_an_error, library_only())
{
    static _Alignas(64) char bytes[64];
    pthread_rwlock_t *rwlock = (void *)(bytes + 1);
    CHECK_OK(pthread_rwlock_wrlock(rwlock));
    CHECK_ERROR(in_thread(read_once, rwlock), EINVAL);
    CHECK_ERROR(in_thread(write_once, rwlock), EINVAL);
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    make_biased(rwlock);
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    CHECK_ERROR(in_thread(write_once, rwlock), EINVAL);
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    CHECK_OK(try_to_write(rwlock));
}

/* A thread shows as blocked a moment before its sleep is counted, and may have napped first. */
enum { FIRST_SLEEPS = 3 };

static void check_timeouts_wake_no_reader(pthread_rwlock_t *rwlock)
{
    enum { TIMEOUTS = 100 };
    struct task *reader = blocked(start_thread(read_once, rwlock));
    long before = sleeps_so_far(reader);
    for (int i = 0; i < TIMEOUTS; i++) {
        struct timespec soon = in_us(CLOCK_REALTIME, 200);
        CHECK_ERROR((i % 2 ? pthread_rwlock_timedrdlock : pthread_rwlock_timedwrlock)(rwlock, &soon),
                    ETIMEDOUT);
        wait_until_blocked(reader);
    }
    CHECK(sleeps_so_far(reader) - before <= FIRST_SLEEPS);
}

TEST(timeouts_behind_a_writer_wake_no_reader)
{
    pthread_rwlock_t *rwlock = new_rwlock(&preferences[0]);
    CHECK_OK(in_thread((int (*)(void *))pthread_rwlock_wrlock, rwlock));
    check_timeouts_wake_no_reader(rwlock);
}

TEST_EACH(timeouts_behind_a_queued_writer_wake_no_reader, preferences,
          only_if(holds_readers_back(variant)))
{
    pthread_rwlock_t *rwlock = new_rwlock(variant);
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    queue_writer(variant, rwlock);
    check_timeouts_wake_no_reader(rwlock);
}

/* A writer that woke by itself would also hide a lost wake-up from the other cases and the soak. */
TEST_EACH(preferred_writer_sleeps_until_it_is_woken, preferences,
          only_if(holds_readers_back(variant)))
{
    pthread_rwlock_t *rwlock = new_rwlock(variant);
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    struct task *writer = start_thread(write_once, rwlock);
    WAIT_UNTIL(try_to_read(rwlock) == EBUSY);
    wait_until_blocked(writer);
    long before = sleeps_so_far(writer);
    sleep_ms(150);
    CHECK(sleeps_so_far(writer) - before <= FIRST_SLEEPS);
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    CHECK_OK(finish(writer));
}
