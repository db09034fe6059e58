// The flag is tested outside the mutex, so the signal can come before the wait.
// Ends: deadlock
#include "../common.h"

MUTEX(lock);
CONDVAR(changed);
static volatile int is_done;

THREAD(finish)
{
    LOCK(lock);
    is_done = 1;
    pthread_cond_signal(&changed);
    UNLOCK(lock);
    return NULL;
}

int main(void)
{
    START(1, finish);
    if (!is_done) {
        LOCK(lock);
        if (!FIXED || !is_done)
            pthread_cond_wait(&changed, &lock);
        UNLOCK(lock);
    }
    JOIN_ALL();
}
