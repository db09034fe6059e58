/* Threads that retry. The calls are weak, and come with the preload. */
#include "../../../../include/rsync.h"
#include "common.h"

#pragma weak rsync_tx_read
#pragma weak rsync_tx_retry
#pragma weak rsync_tx_run
#pragma weak rsync_tx_write

static rsync_word_t stock;

static int take(rsync_tx_t *tx, void *word)
{
    rsync_word_t count;
    rsync_tx_read(tx, word, &count);
    return count == 0 ? rsync_tx_retry(tx) : rsync_tx_write(tx, word, count - 1);
}

static int supply(rsync_tx_t *tx, void *word)
{
    return rsync_tx_write(tx, word, 1);
}

static void *consume(void *unused)
{
    MUST(rsync_tx_run(take, &stock)); // @take
    return unused;
}

static void never_supplied(void)
{
    finish(start("consumer", consume, NULL));
}

static void supplied_late(void)
{
    pthread_t consumer = start("consumer", consume, NULL);
    sleep_ms(500);
    MUST(rsync_tx_run(supply, &stock)); // @supply
    finish(consumer);
}

PLAY(SCENARIO(never_supplied), SCENARIO(supplied_late))
