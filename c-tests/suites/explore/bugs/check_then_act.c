// Two threads see the last ticket, and both sell it.
// Ends: signal
#include "../common.h"

MUTEX(lock);
static int tickets = 1;

THREAD(sell)
{
    LOCK_IF_FIXED(lock);
    if (__atomic_load_n(&tickets, __ATOMIC_SEQ_CST) > 0)
        __atomic_fetch_sub(&tickets, 1, __ATOMIC_SEQ_CST);
    UNLOCK_IF_FIXED(lock);
    return NULL;
}

int main(void)
{
    START(2, sell);
    JOIN_ALL();
    assert(tickets == 0);
}
