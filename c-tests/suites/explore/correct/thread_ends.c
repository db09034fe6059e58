// Joining, detaching, destructors of keys, small stacks, and a main thread that ends first.
#include "../common.h"
#include <limits.h>

MUTEX(lock);
static pthread_key_t key;
static pthread_t main_thread;
static int destroyed;

static void destroy(void *value)
{
    LOCK(lock);
    destroyed++;
    UNLOCK(lock);
    if ((intptr_t)value == 1)
        pthread_setspecific(key, (void *)2);
}

THREAD(leave)
{
    pthread_setspecific(key, (void *)1);
    if (INDEX == 1)
        pthread_exit((void *)7);
    return (void *)7;
}

THREAD(outlive)
{
    pthread_detach(pthread_self());
    if (argument)
        assert(pthread_join(main_thread, NULL) == 0);
    return NULL;
}

int main(void)
{
    void *results[2];
    pthread_t other;
    pthread_attr_t small;
    pthread_key_create(&key, destroy);
    START(2, leave);
    while (pthread_tryjoin_np(started[0], &results[0]) == EBUSY)
        ;
    struct timespec deadline;
    do
        deadline = in_ms(CLOCK_REALTIME, 1);
    while (pthread_timedjoin_np(started[1], &results[1], &deadline) == ETIMEDOUT);
    assert(results[0] == (void *)7 && results[1] == (void *)7 && destroyed == 4);
    assert(pthread_join(pthread_self(), NULL) == EDEADLK);

    main_thread = pthread_self();
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, PTHREAD_STACK_MIN);
    for (intptr_t i = 0; i < 3; i++)
        pthread_create(&other, &small, outlive, (void *)(intptr_t)(i == 2));
    pthread_exit(NULL);
}
