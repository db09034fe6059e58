// Each access is locked, but the update as a whole is not.
// Ends: signal
#include "../common.h"

MUTEX(lock);
static int balance = 100;

THREAD(withdraw)
{
    LOCK(lock);
    int seen = balance;
    if (!FIXED) {
        UNLOCK(lock);
        LOCK(lock);
    }
    balance = seen - 10;
    UNLOCK(lock);
    return NULL;
}

int main(void)
{
    START(3, withdraw);
    JOIN_ALL();
    assert(balance == 70);
}
