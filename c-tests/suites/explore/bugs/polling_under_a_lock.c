// The flag is cleared after the thread that sets it has started, and then polled with yields.
// Ends: livelock
#include "../common.h"

MUTEX(mutex);
static int is_ready = 1;

static void set(int value)
{
    LOCK(mutex);
    is_ready = value;
    UNLOCK(mutex);
}

THREAD(prepare)
{
    set(1);
    return NULL;
}

int main(void)
{
    if (FIXED)
        set(0);
    START(1, prepare);
    if (!FIXED)
        set(0);
    for (int seen = 0; !seen; sched_yield()) {
        LOCK(mutex);
        seen = is_ready;
        UNLOCK(mutex);
    }
    JOIN_ALL();
}
