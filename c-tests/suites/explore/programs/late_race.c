// The instruction that races has first run thousands of times under a lock.
#include "../common.h"

MUTEX(mutex);
static pthread_barrier_t barrier;
static volatile int total;

__attribute__((noinline)) static void add(int count)
{
    while (count-- > 0)
        total++;
}

THREAD(work)
{
    LOCK(mutex);
    add(2500);
    UNLOCK(mutex);
    pthread_barrier_wait(&barrier);
    add(1);
    return NULL;
}

int main(void)
{
    pthread_barrier_init(&barrier, NULL, 2);
    START(2, work);
    JOIN_ALL();
    assert(total == 5002);
}
