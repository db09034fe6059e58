// Two mutexes are taken in opposite orders.
// Ends: deadlock
#include "../common.h"

static pthread_mutex_t accounts[2] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};

THREAD(transfer)
{
    int from = FIXED ? 0 : INDEX;
    LOCK(accounts[from]);
    LOCK(accounts[1 - from]); // @second
    UNLOCK(accounts[1 - from]);
    UNLOCK(accounts[from]);
    return NULL;
}

int main(void)
{
    START(2, transfer);
    JOIN_ALL();
}
