/* The calls are weak and come with the preload, so that the other peers have glibc's mutexes. */
#include "../../examples-c/check.h"
#include "workload.h"

#pragma weak rsync_tx_alloc
#pragma weak rsync_tx_free
#pragma weak rsync_tx_read
#pragma weak rsync_tx_run
#pragma weak rsync_tx_write

typedef rsync_tx_t *context_t;

static inline rsync_word_t load(rsync_tx_t *tx, const rsync_word_t *word)
{
    rsync_word_t value;
    rsync_tx_read(tx, word, &value);
    return value;
}

static inline void *allocate(rsync_tx_t *tx, size_t size)
{
    void *block;
    rsync_tx_alloc(tx, size, &block);
    return block;
}

#define store rsync_tx_write
#define release rsync_tx_free
#include "operations.h"

static int transaction(rsync_tx_t *tx, void *argument)
{
    struct operation *operation = argument;
    operation->found = perform(tx, operation);
    return 0;
}

void with_rsync(struct operation *operation)
{
    MUST(rsync_tx_run(transaction, operation));
}
