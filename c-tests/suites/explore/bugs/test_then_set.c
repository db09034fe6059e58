// The textbook's attempt at mutual exclusion that tests a flag and then sets it.
// Ends: signal
#include "../common.h"

static volatile int is_taken, inside;

THREAD(enter)
{
    if (FIXED) {
        while (__sync_lock_test_and_set(&is_taken, 1))
            ;
    } else {
        while (is_taken)
            ;
        is_taken = 1;
    }
    assert(++inside == 1);
    inside--;
    __sync_lock_release(&is_taken);
    return NULL;
}

int main(void)
{
    START(2, enter);
    JOIN_ALL();
}
