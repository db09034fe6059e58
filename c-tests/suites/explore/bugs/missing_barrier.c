// Threads read their neighbours' slots, with a barrier before but none after.
// Ends: signal
#include "../common.h"

static pthread_barrier_t barrier;
static volatile int slots[3];

THREAD(step)
{
    for (int round = 1; round <= 2; round++) {
        slots[INDEX] = round;
        pthread_barrier_wait(&barrier);
        assert(slots[(INDEX + 1) % 3] == round);
        if (FIXED)
            pthread_barrier_wait(&barrier);
    }
    return NULL;
}

int main(void)
{
    pthread_barrier_init(&barrier, NULL, 3);
    START(3, step);
    JOIN_ALL();
}
