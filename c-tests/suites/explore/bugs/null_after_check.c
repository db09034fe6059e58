// A pointer is cleared between its test and its use.
// Ends: signal
#include "../common.h"

MUTEX(lock);
static int value;
static int *volatile current = &value;

THREAD(use)
{
    LOCK_IF_FIXED(lock);
    if (current)
        *current = 1; // @use
    UNLOCK_IF_FIXED(lock);
    return NULL;
}

THREAD(clear)
{
    LOCK_IF_FIXED(lock);
    current = NULL;
    UNLOCK_IF_FIXED(lock);
    return NULL;
}

int main(void)
{
    START(1, use);
    START(1, clear);
    JOIN_ALL();
}
