// Two threads add to a balance without a lock.
// Ends: signal
#include "../common.h"

MUTEX(lock);
static int balance;

THREAD(deposit)
{
    LOCK_IF_FIXED(lock);
    balance++; // @add
    UNLOCK_IF_FIXED(lock);
    return NULL;
}

int main(void)
{
    START(2, deposit);
    JOIN_ALL();
    assert(balance == 2); // @check
}
