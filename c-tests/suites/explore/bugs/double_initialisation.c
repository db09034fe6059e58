// A lazy initialiser looks before it locks, and not again.
// Ends: signal
#include "../common.h"

MUTEX(lock);
static int is_ready, times;

THREAD(need)
{
    if (!__atomic_load_n(&is_ready, __ATOMIC_ACQUIRE)) {
        LOCK(lock);
        if (!FIXED || !is_ready)
            times++;
        __atomic_store_n(&is_ready, 1, __ATOMIC_RELEASE);
        UNLOCK(lock);
    }
    return NULL;
}

int main(void)
{
    START(3, need);
    JOIN_ALL();
    assert(times == 1);
}
