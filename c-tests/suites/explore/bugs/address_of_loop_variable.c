// Threads are given the address of the loop's counter.
// Ends: signal
#include "../common.h"

static int seen[4];

THREAD(mark)
{
    __atomic_fetch_add(&seen[*(int *)argument], 1, __ATOMIC_RELAXED);
    return NULL;
}

int main(void)
{
    static int numbers[] = {0, 1, 2};
    for (int i = 0; i < 3; i++) {
        pthread_create(&started[started_count++], NULL, mark, FIXED ? &numbers[i] : &i);
        usleep(100);
    }
    JOIN_ALL();
    assert(seen[0] == 1 && seen[1] == 1 && seen[2] == 1);
}
