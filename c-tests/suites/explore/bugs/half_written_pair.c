// One reader among a hundred writers sees one half of a pair written.
// Ends: signal
#include "../common.h"

MUTEX(lock);
static volatile int low, high;

THREAD(set)
{
    LOCK_IF_FIXED(lock);
    low = 1; // @low
    high = 1; // @high
    UNLOCK_IF_FIXED(lock);
    return NULL;
}

THREAD(check)
{
    LOCK_IF_FIXED(lock);
    assert(low == 0 || high == 1);
    UNLOCK_IF_FIXED(lock);
    return NULL;
}

int main(void)
{
    START(FIXED ? 10 : 99, set);
    START(1, check);
    JOIN_ALL();
}
