// A thread is cancelled in a condition wait, and so ends with the mutex.
// Ends: deadlock
#include "../common.h"

MUTEX(lock);
CONDVAR(never);

static void tidy(void *mutex)
{
    UNLOCK_IF_FIXED(*(pthread_mutex_t *)mutex);
}

THREAD(idle)
{
    LOCK(lock);
    pthread_cleanup_push(tidy, &lock);
    for (;;)
        pthread_cond_wait(&never, &lock);
    pthread_cleanup_pop(1);
    return NULL;
}

int main(void)
{
    START(1, idle);
    pthread_cancel(started[0]);
    LOCK(lock);
    UNLOCK(lock);
    JOIN_ALL();
}
