// `if` in place of `while`: another consumer takes the item first.
// Ends: signal
#include "../common.h"

MUTEX(lock);
CONDVAR(not_empty);
static int items;

THREAD(consume)
{
    LOCK(lock);
    while (items == 0) {
        pthread_cond_wait(&not_empty, &lock);
        if (!FIXED)
            break;
    }
    assert(items-- > 0);
    UNLOCK(lock);
    return NULL;
}

THREAD(produce)
{
    LOCK(lock);
    items++;
    pthread_cond_signal(&not_empty);
    UNLOCK(lock);
    return NULL;
}

int main(void)
{
    START(2, consume);
    START(2, produce);
    JOIN_ALL();
}
