/* Small transactions that the cases are made of. */
#ifndef TRANSACTIONS_H
#define TRANSACTIONS_H

#include "test.h"

#include <rsync.h>

/* A status that no call of the library gives. */
enum { DECLINED = -7 };

static inline rsync_word_t get(rsync_tx_t *tx, const rsync_word_t *word)
{
    rsync_word_t value;
    CHECK_OK(rsync_tx_read(tx, word, &value));
    return value;
}

static inline void put(rsync_tx_t *tx, rsync_word_t *word, rsync_word_t value)
{
    CHECK_OK(rsync_tx_write(tx, word, value));
}

static inline int increment(rsync_tx_t *tx, void *word)
{
    put(tx, (rsync_word_t *)word, get(tx, (rsync_word_t *)word) + 1);
    return 0;
}

/* Waits until the word is positive, and subtracts one. */
static inline int take(rsync_tx_t *tx, void *word)
{
    rsync_word_t count = get(tx, (rsync_word_t *)word);
    if (count == 0)
        rsync_tx_retry(tx);
    put(tx, (rsync_word_t *)word, count - 1);
    return 0;
}

/* Bodies for tasks. */
static inline int run_increment(void *word)
{
    return rsync_tx_run(increment, word);
}

static inline int try_increment(void *word)
{
    return rsync_tx_tryrun(increment, word);
}

static inline int run_take(void *word)
{
    return rsync_tx_run(take, word);
}

static inline int run_quiesce(void *unused)
{
    (void)unused;
    return rsync_tx_quiesce();
}

static inline int run_for_ms(rsync_tx_function_t function, void *argument, int milliseconds)
{
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, milliseconds);
    return rsync_tx_clockrun(function, argument, CLOCK_MONOTONIC, &deadline);
}

/* Stops a thread in the middle of a transaction, for as long as the case likes. */
struct gate {
    int is_reached, is_open;
};

static inline void wait_at(struct gate *gate)
{
    STORE(gate->is_reached, 1);
    WAIT_UNTIL(LOAD(gate->is_open));
}

/* Has another thread increment `word`, which dooms the caller's run if that has read it.
 * False if that thread is held back, which shows that the caller has priority. */
static inline bool spoil(rsync_word_t *word)
{
    int status = in_thread(try_increment, word);
    CHECK(status == 0 || status == EBUSY);
    return status == 0;
}

/* Ends runs in conflicts until one has priority. That one returns, having read `word`. */
static inline void gain_priority(rsync_tx_t *tx, rsync_word_t *word)
{
    get(tx, word);
    if (spoil(word)) {
        get(tx, word);
        FAIL("a run read two values of one word");
    }
}

static inline int64_t cpu_ns(const struct task *task)
{
    clockid_t clock;
    struct timespec used;
    CHECK_OK(pthread_getcpuclockid(task->thread, &clock));
    CHECK_SYS(clock_gettime(clock, &used));
    return used.tv_sec * NS_PER_SECOND + used.tv_nsec;
}

#endif
