// main polls with sleeps for a count that has lost an update.
// Ends: livelock
#include "../common.h"

MUTEX(mutex);
static volatile int finished;

THREAD(finish)
{
    LOCK_IF_FIXED(mutex);
    finished++;
    UNLOCK_IF_FIXED(mutex);
    return NULL;
}

int main(void)
{
    START(2, finish);
    while (finished < 2)
        usleep(1000);
    JOIN_ALL();
}
