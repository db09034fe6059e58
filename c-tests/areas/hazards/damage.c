/* Any bytes behind the tag of a process-shared condvar, rwlock or barrier in the library's format.
 * No call crashes, and none outlasts its limit. SEED varies the scribbles. */
#include "../rwlock/rwlock.h"

#define IN_OUR_FORMAT library_only(), with_options("shared=rsync")
#define SOON CLOCK_MONOTONIC, (struct timespec[]){in_us(CLOCK_MONOTONIC, 20)}

/* Indices of 32-bit words, and sets of them. */
enum { CONDVAR_TAGS = 1 << 7 | 1 << 9 | 1 << 10 };
enum { RWLOCK_KIND = 12, RWLOCK_TAGS = 1 << 7 | 1 << RWLOCK_KIND };
enum { BARRIER_ARRIVALS = 1, BARRIER_COUNT = 2, BARRIER_TAGS = 1 << 3 | 1 << 4 };

static uint64_t seed;

__attribute__((constructor)) static void sow(void)
{
    seed = setting_or("SEED", 1);
}

static uint32_t random_word(void)
{
    uint32_t small = random_below(&seed, 4);
    const uint32_t words[] = {small, UINT32_MAX - small, random_below(&seed, 64) << 26 | small,
                              random_below(&seed, UINT32_MAX)};
    return words[random_below(&seed, COUNT_OF(words))];
}

/* `tags` has a bit for each word to leave alone. */
static void scribble(void *object, size_t size, unsigned tags)
{
    for (size_t i = 0; i < size / sizeof(uint32_t); i++)
        if (!(tags >> i & 1) && random_below(&seed, 2))
            STORE(((uint32_t *)object)[i], random_word());
}

TEST(condvar, IN_OUR_FORMAT)
{
    static pthread_mutex_t mutex = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
    pthread_cond_t *condvar = SHARED(pthread_cond_t);
    CHECK_OK(pthread_mutex_lock(&mutex));
    for (int round = 0; round < 1000; round++) {
        init_condvar(condvar, true, CLOCK_REALTIME);
        scribble(condvar, sizeof *condvar, CONDVAR_TAGS);
        CHECK_OK(round % 2 ? pthread_cond_signal(condvar) : pthread_cond_broadcast(condvar));
        scribble(condvar, sizeof *condvar, CONDVAR_TAGS);
        CHECK_ERROR(pthread_cond_clockwait(condvar, &mutex, SOON), ETIMEDOUT);
        CHECK_OK(pthread_cond_destroy(condvar));
    }
    CHECK_OK(pthread_mutex_unlock(&mutex));
}

static int any_call(pthread_rwlock_t *rwlock)
{
    switch (random_below(&seed, 5)) {
    case 0: return pthread_rwlock_tryrdlock(rwlock);
    case 1: return pthread_rwlock_trywrlock(rwlock);
    case 2: return pthread_rwlock_clockrdlock(rwlock, SOON);
    case 3: return pthread_rwlock_clockwrlock(rwlock, SOON);
    default: return pthread_rwlock_unlock(rwlock);
    }
}

/* These share a word with the version. */
static void set_kind_and_credit(pthread_rwlock_t *rwlock, uint16_t bytes)
{
    memcpy((uint32_t *)rwlock + RWLOCK_KIND, &bytes, sizeof bytes);
}

TEST(rwlock, IN_OUR_FORMAT)
{
    pthread_rwlock_t *rwlock = SHARED(pthread_rwlock_t);
    for (int round = 0; round < 2000; round++) {
        init_rwlock(rwlock, true, PTHREAD_RWLOCK_DEFAULT_NP);
        scribble(rwlock, sizeof *rwlock, RWLOCK_TAGS);
        set_kind_and_credit(rwlock, (uint16_t)random_word());
        for (int call = 0; call < 4; call++) {
            int error = any_call(rwlock);
            CHECK(error == 0 || error == EBUSY || error == EAGAIN || error == ETIMEDOUT ||
                  error == EDEADLK);
        }
        CHECK_OK(pthread_rwlock_destroy(rwlock));
    }
}

/* Another process would not see the readers. */
TEST(no_hint_biases_an_rwlock, IN_OUR_FORMAT)
{
    pthread_rwlock_t *rwlock = SHARED(pthread_rwlock_t);
    for (int bytes = 0; bytes <= UINT16_MAX; bytes++) {
        init_rwlock(rwlock, true, PTHREAD_RWLOCK_DEFAULT_NP);
        set_kind_and_credit(rwlock, (uint16_t)bytes);
        CHECK_OK(write_once(rwlock));
        CHECK(!is_biased(rwlock));
    }
}

TEST(barrier, IN_OUR_FORMAT)
{
    pthread_barrier_t *barrier = SHARED(pthread_barrier_t);
    uint32_t *words = (uint32_t *)barrier;
    for (int round = 0; round < 300; round++) {
        init_barrier(barrier, true, 2);
        scribble(barrier, sizeof *barrier, BARRIER_TAGS);
        uint32_t arrivals = words[BARRIER_ARRIVALS], count = words[BARRIER_COUNT];
        struct task *waiter = start_thread(wait_at_barrier, barrier);
        if (arrivals >= count) {
            CHECK_ERROR(finish_soon(waiter), EINVAL);
        } else if (arrivals == count - 1) {
            CHECK_EQ(finish(waiter), PTHREAD_BARRIER_SERIAL_THREAD);
        } else {
            /* The bytes are those of a round that others have yet to join. */
            wait_until_blocked(waiter);
            CHECK_ERROR(pthread_barrier_destroy(barrier), EBUSY);
            STORE(words[BARRIER_ARRIVALS], count - 1);
            CHECK_EQ(wait_at_barrier(barrier), PTHREAD_BARRIER_SERIAL_THREAD);
            CHECK_OK(finish(waiter));
        }
    }
    /* Only once, since it gives absent waiters a second to leave. */
    scribble(barrier, sizeof *barrier, BARRIER_TAGS);
    words[BARRIER_ARRIVALS] = 0;
    int error = pthread_barrier_destroy(barrier);
    CHECK(error == 0 || error == EBUSY);
}
