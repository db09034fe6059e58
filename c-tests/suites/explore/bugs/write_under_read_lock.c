// Writers take only the read side of an rwlock.
// Ends: signal
#include "../common.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static int hits;

THREAD(visit)
{
    (FIXED ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&lock);
    hits += 3;
    pthread_rwlock_unlock(&lock);
    return NULL;
}

int main(void)
{
    START(2, visit);
    JOIN_ALL();
    assert(hits == 6);
}
