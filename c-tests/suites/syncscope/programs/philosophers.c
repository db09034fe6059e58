/* Five philosophers each pick up the left fork first. */
#include "common.h"

enum { SEATS = 5 };

static pthread_mutex_t forks[SEATS];
static int arrived;

static void *dine(void *number)
{
    intptr_t seat = (intptr_t)number;
    pthread_mutex_lock(&forks[seat]); // @left
    meet(&arrived, SEATS);
    pthread_mutex_lock(&forks[(seat + 1) % SEATS]); // @right
    return NULL;
}

int main(void)
{
    static const char *names[SEATS] = {"kant", "hume", "plato", "locke", "hegel"};
    pthread_t philosophers[SEATS];
    for (intptr_t seat = 0; seat < SEATS; seat++) {
        MUST(pthread_mutex_init(&forks[seat], NULL));
    }
    for (intptr_t seat = 0; seat < SEATS; seat++) {
        philosophers[seat] = start(names[seat], dine, (void *)seat);
    }
    finish(philosophers[0]);
}
