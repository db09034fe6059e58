// One reader among a hundred writers comes between the first writer's two stages.
// Ends: signal
#include "../common.h"

MUTEX(first_lock);
MUTEX(second_lock);
static int first, second;

THREAD(produce)
{
    LOCK(first_lock);
    first = 1;
    if (!FIXED)
        UNLOCK(first_lock);
    LOCK(second_lock);
    second = 2;
    UNLOCK(second_lock);
    UNLOCK_IF_FIXED(first_lock);
    return NULL;
}

THREAD(inspect)
{
    LOCK(first_lock);
    int seen = first;
    UNLOCK(first_lock);
    if (seen) {
        LOCK(second_lock);
        assert(second == 2);
        UNLOCK(second_lock);
    }
    return NULL;
}

int main(void)
{
    START(FIXED ? 10 : 99, produce);
    START(1, inspect);
    JOIN_ALL();
}
