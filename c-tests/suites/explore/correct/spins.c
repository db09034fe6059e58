// Loops that wait without a call, or count while they wait, or back off.
#include "../common.h"

MUTEX(a);
MUTEX(b);
static volatile int stage;

THREAD(follow)
{
    while (stage < 1)
        ;
    stage = 2;
    long turns = 0;
    while (stage < 3)
        turns++;
    stage = 4;
    while (stage < 5)
        usleep(10);
    return (void *)turns;
}

THREAD(back_off)
{
    pthread_mutex_t *first = INDEX % 2 ? &a : &b, *second = INDEX % 2 ? &b : &a;
    for (LOCK(*first); pthread_mutex_trylock(second); LOCK(*first))
        UNLOCK(*first);
    UNLOCK(a);
    UNLOCK(b);
    return NULL;
}

int main(void)
{
    START(1, follow);
    sleep(100);
    stage = 1;
    while (stage < 2)
        sched_yield();
    stage = 3;
    while (stage < 4)
        ;
    stage = 5;
    START(2, back_off);
    JOIN_ALL();
}
