// Correct, unless a wait returns for no reason.
#include "../common.h"

MUTEX(lock);
CONDVAR(changed);
static int is_done;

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
    LOCK(lock);
    START(1, finish);
    pthread_cond_wait(&changed, &lock);
    assert(is_done);
}
