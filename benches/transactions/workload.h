/* A bank and a hash table, and the ways of making their operations atomic. */
#ifndef BENCH_TRANSACTIONS_H
#define BENCH_TRANSACTIONS_H

#include <pthread.h>
#include <rsync.h>

/* An account, or a bucket of the table: a balance, or the first node of a sorted list. */
struct slot {
    _Alignas(64) rsync_word_t word;
    /* For the peer with a mutex in each. */
    pthread_mutex_t mutex;
};

struct node {
    rsync_word_t next;
    /* Never changes once the node is in a list. */
    int64_t key;
};

enum action { TRANSFER, LOOK_UP, INSERT, REMOVE };

struct operation {
    enum action action;
    struct slot *slot;
    /* For a transfer: where to, and how many steps it takes to work the amount out. */
    struct slot *to;
    int steps;
    int64_t key;
    /* Whether the key was there. */
    bool found;
};

void with_one_mutex(struct operation *operation);
void with_slot_mutexes(struct operation *operation);
void with_libitm(struct operation *operation);
void with_rsync(struct operation *operation);

#endif
