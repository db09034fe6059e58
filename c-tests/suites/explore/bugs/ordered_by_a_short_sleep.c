// A millisecond's sleep stands in for a join.
// Ends: signal
#include "../common.h"

static volatile int result;

THREAD(compute)
{
    result = 42;
    return NULL;
}

int main(void)
{
    START(1, compute);
    usleep(1000);
    if (FIXED)
        JOIN_ALL();
    assert(result == 42);
}
