// A consumer waits for an item while it keeps the producer out.
// Ends: deadlock
#include "../common.h"

MUTEX(lock);
static sem_t items;

THREAD(produce)
{
    LOCK(lock);
    sem_post(&items);
    UNLOCK(lock);
    return NULL;
}

THREAD(consume)
{
    if (FIXED)
        sem_wait(&items);
    LOCK(lock);
    if (!FIXED)
        sem_wait(&items);
    UNLOCK(lock);
    return NULL;
}

int main(void)
{
    sem_init(&items, 0, 0);
    START(1, produce);
    START(1, consume);
    JOIN_ALL();
}
