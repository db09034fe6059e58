// A driver is stopped while a request that has passed its test is yet to count.
// Ends: signal
#include "../common.h"

MUTEX(lock);
static volatile int is_stopping, is_stopped, pending = 1;
static sem_t drained;

static void leave(void)
{
    LOCK(lock);
    if (--pending == 0)
        sem_post(&drained);
    UNLOCK(lock);
}

THREAD(stop)
{
    is_stopping = 1;
    leave();
    sem_wait(&drained);
    is_stopped = 1;
    return NULL;
}

int main(void)
{
    sem_init(&drained, 0, 0);
    START(1, stop);
    if (!is_stopping) {
        LOCK(lock);
        pending++;
        UNLOCK(lock);
        if (!FIXED || !is_stopping)
            assert(!is_stopped);
        leave();
    }
    JOIN_ALL();
}
