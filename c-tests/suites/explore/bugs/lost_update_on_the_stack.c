// The counter is a local variable of main, which adds to it too.
// Ends: signal
#include "../common.h"

MUTEX(lock);

THREAD(add)
{
    LOCK(lock);
    ++*(int *)argument;
    UNLOCK(lock);
    return NULL;
}

int main(void)
{
    int counter = 0;
    pthread_create(&started[started_count++], NULL, add, &counter);
    LOCK_IF_FIXED(lock);
    counter++;
    UNLOCK_IF_FIXED(lock);
    JOIN_ALL();
    assert(counter == 2);
}
