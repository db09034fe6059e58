/* A barrier: in each round every thread adds its share, and nobody reads the sum until all have. */

#include <pthread.h>
#include <stdint.h>

#include "check.h"

enum { THREADS = 6, ROUNDS = 3 };

static pthread_barrier_t barrier;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static int sums[ROUNDS];

static void *add_shares(void *argument)
{
    int share = (intptr_t)argument;
    for (int round = 0; round < ROUNDS; round++) {
        MUST(pthread_mutex_lock(&mutex));
        sums[round] += share * (round + 1);
        MUST(pthread_mutex_unlock(&mutex));

        /* One thread of each round is told that it is the serial one. */
        int result = pthread_barrier_wait(&barrier);
        if (result == PTHREAD_BARRIER_SERIAL_THREAD) {
            printf("round %d: all %d threads arrived, and the sum is %d\n", round + 1, THREADS, sums[round]);
        } else {
            MUST(result);
        }
        CHECK(sums[round] == (round + 1) * THREADS * (THREADS + 1) / 2);
    }
    return NULL;
}

int main(void)
{
    pthread_t threads[THREADS];
    MUST(pthread_barrier_init(&barrier, NULL, THREADS));
    for (intptr_t index = 0; index < THREADS; index++) {
        MUST(pthread_create(&threads[index], NULL, add_shares, (void *)(index + 1)));
    }
    for (int index = 0; index < THREADS; index++) {
        MUST(pthread_join(threads[index], NULL));
    }
    MUST(pthread_barrier_destroy(&barrier));
    return 0;
}
