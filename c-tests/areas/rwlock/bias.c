/* Read-mostly locks, whose readers announce themselves in slots. `calls.c` also runs on such locks. */
#include "rwlock.h"
#include "stepping.h"

/* More than there are rows of slots. */
enum { MANY_THREADS = 300 };

static pthread_rwlock_t *rwlock;

static void create(int kind)
{
    rwlock = private_memory(sizeof *rwlock);
    init_rwlock(rwlock, false, kind);
    make_biased(rwlock);
}

static void create_default(void)
{
    create(PTHREAD_RWLOCK_DEFAULT_NP);
}

static int read_lock(void *lock)
{
    return pthread_rwlock_rdlock(lock);
}

static int unlock(void *lock)
{
    return pthread_rwlock_unlock(lock);
}

static struct task *queue(int (*body)(void *))
{
    return blocked(start_thread(body, rwlock));
}

TEST(readers_do_not_write_to_the_lock, library_only())
{
    create_default();
    CHECK_SYS(mprotect(rwlock, sizeof *rwlock, PROT_READ));
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    CHECK_OK(in_thread(read_once, rwlock));
    CHECK_OK(in_thread(try_to_read, rwlock));
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    CHECK_OK(unlock_after(rwlock, pthread_rwlock_timedrdlock(rwlock, &(struct timespec){0, 0})));
}

TEST(bias_outlasts_rare_writes_but_not_frequent_ones, library_only())
{
    create_default();
    for (int i = 0; i < 200; i++) {
        CHECK_OK(read_often(rwlock));
        CHECK_OK(write_once(rwlock));
        CHECK(is_biased(rwlock));
    }
    for (int i = 0; i < 200; i++) {
        CHECK_OK(read_once(rwlock));
        CHECK_OK(write_once(rwlock));
    }
    CHECK(!is_biased(rwlock));
    make_biased(rwlock);
}

TEST(bias_returns_after_a_writer_gives_up)
{
    create_default();
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    CHECK_ERROR(in_thread(try_to_write, rwlock), EBUSY);
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    make_biased(rwlock);
}

TEST(shared_lock_is_never_biased)
{
    rwlock = SHARED(pthread_rwlock_t);
    init_rwlock(rwlock, true, PTHREAD_RWLOCK_DEFAULT_NP);
    let_readers_meet(rwlock);
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    CHECK_ERROR(in_process(try_to_write, rwlock), EBUSY);
}

TEST(holders_that_exit_keep_the_lock_until_another_thread_unlocks)
{
    create_default();
    for (int i = 0; i < MANY_THREADS; i++)
        CHECK_OK(in_thread(read_lock, rwlock));
    for (int i = 1; i < MANY_THREADS; i++) {
        CHECK_OK(i % 2 ? unlock(rwlock) : in_thread(unlock, rwlock));
        CHECK_ERROR(try_to_write(rwlock), EBUSY);
    }
    struct task *writer = queue(write_once);
    CHECK_OK(unlock(rwlock));
    CHECK_OK(finish(writer));
}

TEST(many_locks_at_once)
{
    static pthread_rwlock_t locks[100];
    for (size_t i = 0; i < COUNT_OF(locks); i++)
        make_biased(&locks[i]);
    for (size_t i = 0; i < COUNT_OF(locks); i++)
        CHECK_OK(read_lock(&locks[i]));
    for (size_t i = COUNT_OF(locks); i-- > 0;) {
        CHECK_ERROR(try_to_write(&locks[i]), EBUSY);
        CHECK_OK(unlock(&locks[i]));
        CHECK_OK(try_to_write(&locks[i]));
    }
}

TEST(unlocking_a_free_lock_does_nothing, library_only())
{
    create_default();
    CHECK_OK(unlock(rwlock));
    CHECK_OK(read_lock(rwlock));
    CHECK_ERROR(try_to_write(rwlock), EBUSY);
    CHECK_OK(unlock(rwlock));
    CHECK_OK(try_to_write(rwlock));
}

static int unlock_and_reuse(void *lock)
{
    CHECK_ERROR(try_to_write(lock), EBUSY);
    CHECK_OK(unlock(lock));
    CHECK_OK(try_to_read(lock));
    let_readers_meet(lock);
    return write_once(lock);
}

TEST(child_inherits_a_read_lock)
{
    create_default();
    CHECK_OK(read_lock(rwlock));
    CHECK_OK(in_process(unlock_and_reuse, rwlock));
}

TEST(child_does_not_wait_for_the_parents_writer, library_only())
{
    create(PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    CHECK_OK(read_lock(rwlock));
    queue(write_once);
    CHECK_OK(in_process(unlock_and_reuse, rwlock));
}

static int initialise_and_reuse(void *lock)
{
    *(pthread_rwlock_t *)lock = (pthread_rwlock_t)PTHREAD_RWLOCK_INITIALIZER;
    for (int i = 0; i < 3; i++) {
        let_readers_meet(lock);
        CHECK_OK(read_lock(lock));
        CHECK_ERROR(try_to_write(lock), EBUSY);
        CHECK_OK(unlock(lock));
        CHECK_OK(try_to_write(lock));
    }
    return 0;
}

TEST(initialising_forgets_the_readers)
{
    create_default();
    CHECK_OK(read_lock(rwlock));
    CHECK_OK(in_thread(read_lock, rwlock));
    CHECK_OK(in_process(initialise_and_reuse, rwlock));
    CHECK_OK(initialise_and_reuse(rwlock));
}

/* As `realloc` does to a table of structures. */
TEST(free_lock_may_be_moved)
{
    create_default();
    pthread_rwlock_t *old = rwlock, moved = *rwlock;
    rwlock = &moved;
    CHECK_OK(read_lock(rwlock));
    CHECK_OK(try_to_write(old));
    struct task *writer = queue(write_once);
    CHECK_OK(unlock(rwlock));
    CHECK_OK(finish(writer));
}

static void renew_bias(void)
{
    if (!is_biased(rwlock))
        make_biased(rwlock);
    CHECK_OK(read_often(rwlock));
}

static void read_in_handler(void)
{
    CHECK_OK(read_once(rwlock));
}

static void try_to_write_in_handler(void)
{
    int error = try_to_write(rwlock);
    CHECK(error == 0 || error == EBUSY);
}

static const struct handler {
    const char *name;
    void (*body)(void);
} handlers[] = {{"reads", read_in_handler}, {"tries_to_write", try_to_write_in_handler}};

TEST_EACH(handler_may_interrupt_a_reader_anywhere, handlers)
{
    create_default();
    int error;
    for (bool is_interrupted = true; is_interrupted; renew_bias()) {
        is_interrupted = interrupt(read_once, rwlock, variant->body, &error);
        CHECK_OK(error);
        CHECK_OK(try_to_write(rwlock));
    }
}

static bool has_write_lock;

static void try_to_take_write_lock(void)
{
    has_write_lock = pthread_rwlock_trywrlock(rwlock) == 0;
}

static int try_read_lock(void *lock)
{
    return pthread_rwlock_tryrdlock(lock);
}

static int try_write_lock(void *lock)
{
    return pthread_rwlock_trywrlock(lock);
}

static const struct rival {
    const char *name;
    int (*call)(void *);
} rivals[] = {{"reader", try_read_lock}, {"writer", try_write_lock}};

TEST_EACH(exactly_one_of_two_try_calls_succeeds, rivals)
{
    create_default();
    int error;
    for (; interrupt(variant->call, rwlock, try_to_take_write_lock, &error); renew_bias()) {
        CHECK_EQ(error, has_write_lock ? EBUSY : 0);
        CHECK_OK(unlock(rwlock));
    }
}

static struct task *writer;

static int write_and_free(void *lock)
{
    CHECK_OK(write_once(lock));
    CHECK_OK(pthread_rwlock_destroy(lock));
    CHECK_SYS(mprotect(lock, sizeof *rwlock, PROT_NONE));
    return 0;
}

static int (*writing)(void *) = write_once;

static void start_writer(void)
{
    writer = start_thread(writing, rwlock);
    WAIT_UNTIL(is_blocked(writer->id) || is_finished(writer));
}

/* Only a preferred writer would stay asleep if its wake-up were lost. */
TEST(writer_may_arrive_anywhere_in_an_unlock_and_free_the_lock)
{
    writing = write_and_free;
    for (int error;; CHECK_OK(finish(writer))) {
        create(PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
        CHECK_OK(read_lock(rwlock));
        if (!interrupt(unlock, rwlock, start_writer, &error))
            break;
        CHECK_OK(error);
    }
}

/* The writer may be waiting for an entry that its reader is about to withdraw. */
TEST(writer_may_arrive_anywhere_in_a_read_lock)
{
    for (int error;; CHECK_OK(finish(writer))) {
        create(PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
        if (!interrupt(read_lock, rwlock, start_writer, &error))
            break;
        CHECK_OK(error);
        CHECK_OK(unlock(rwlock));
    }
}

static int write_lock(void *lock)
{
    return pthread_rwlock_wrlock(lock);
}

TEST(real_time_reader_waits_behind_a_queued_writer, library_only())
{
    create_default();
    set_priority(3);
    CHECK_OK(read_lock(rwlock));
    writer = blocked(start_realtime_thread(2, write_and_say_so, rwlock));
    struct task *reader = blocked(start_realtime_thread(1, read_after_the_writer, rwlock));
    /* A holder is let in again whatever its priority. */
    set_priority(1);
    CHECK_OK(read_once(rwlock));
    CHECK_OK(unlock(rwlock));
    CHECK_OK(finish(writer));
    CHECK_OK(finish(reader));
}

static int turns, is_done;

/* Leaves only once another reader has come in, or after 2 ms. */
static int read_overlapping(void *lock)
{
    while (!LOAD(is_done)) {
        CHECK_OK(read_lock(lock));
        int own = ADD(turns, 1);
        for (int i = 0; i < 20 && LOAD(turns) == own; i++)
            sleep_us(100);
        CHECK_OK(unlock(lock));
    }
    return 0;
}

TEST(writer_gets_past_overlapping_readers, library_only())
{
    struct task *readers[3];
    create_default();
    start_all(readers, COUNT_OF(readers), AS_THREADS, read_overlapping, rwlock);
    for (int i = 0; i < 3; i++) {
        int warm = LOAD(turns) + 100;
        WAIT_UNTIL(LOAD(turns) >= warm);
        CHECK_OK(write_once(rwlock));
    }
    STORE(is_done, true);
    finish_all(readers, COUNT_OF(readers));
}

static struct {
    _Alignas(128) volatile long first;
    _Alignas(128) volatile long second;
    int seeds;
} pair;

/* The share of writes changes, so that the bias comes and goes. */
static int read_mostly(void *lock)
{
    uint64_t seed = (uint64_t)ADD(pair.seeds, 1);
    for (int i = 0; i < 200000; i++) {
        if (random_below(&seed, 4 << (i / 5000 % 8)) == 0) {
            CHECK_OK(write_lock(lock));
            pair.first++;
            pair.second++;
        } else {
            CHECK_OK(read_lock(lock));
            long second = pair.second;
            if (random_below(&seed, 5000) == 0)
                sleep_us(50);
            CHECK_EQ(pair.first, second);
        }
        CHECK_OK(unlock(lock));
    }
    return 0;
}

TEST(readers_and_writers_never_meet)
{
    create_default();
    run_together(4, AS_THREADS, read_mostly, rwlock);
    CHECK_OK(try_to_write(rwlock));
}
