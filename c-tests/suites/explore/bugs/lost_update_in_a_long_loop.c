// The same, in loops that are too long to stop in at every step.
// Ends: exit
#include "../common.h"

static volatile int total;

THREAD(count)
{
    for (int i = 0; i < 100000; i++) {
        if (FIXED)
            __atomic_fetch_add(&total, 1, __ATOMIC_RELAXED);
        else
            total++;
    }
    return NULL;
}

int main(void)
{
    START(2, count);
    JOIN_ALL();
    return total != 200000;
}
