// Producers and consumers share a condvar, and a signal wakes the wrong kind.
// Ends: deadlock
#include "../common.h"

MUTEX(lock);
CONDVAR(changed);
static int is_full;

static void turn_to(int state)
{
    LOCK(lock);
    while (is_full == state)
        pthread_cond_wait(&changed, &lock);
    is_full = state;
    (FIXED ? pthread_cond_broadcast : pthread_cond_signal)(&changed);
    UNLOCK(lock);
}

THREAD(produce)
{
    turn_to(1);
    turn_to(1);
    return NULL;
}

THREAD(consume)
{
    turn_to(0);
    return NULL;
}

int main(void)
{
    START(1, produce);
    START(2, consume);
    JOIN_ALL();
}
