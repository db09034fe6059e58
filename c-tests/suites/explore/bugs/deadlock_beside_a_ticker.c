// Two threads deadlock while a third goes on for ever.
// Ends: deadlock
#include "../common.h"

MUTEX(a);
MUTEX(b);

THREAD(tick)
{
    for (;;)
        sleep(1);
    return NULL;
}

THREAD(nest)
{
    int swaps = !FIXED && INDEX;
    LOCK(*(swaps ? &b : &a));
    LOCK(*(swaps ? &a : &b));
    UNLOCK(a);
    UNLOCK(b);
    return NULL;
}

int main(void)
{
    pthread_t ticker;
    pthread_create(&ticker, NULL, tick, NULL);
    START(2, nest);
    JOIN_ALL();
}
