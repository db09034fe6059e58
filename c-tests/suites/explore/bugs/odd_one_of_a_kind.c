// Fifty threads start in the same function, where one of them takes another path.
// Ends: signal
#include "../common.h"

static volatile int data, is_ready;

THREAD(work)
{
    if (INDEX == (FIXED ? 3 : 37)) {
        assert(!is_ready || data);
    } else if (FIXED) {
        data = 1;
        is_ready = 1;
    } else {
        is_ready = 1;
        data = 1;
    }
    return NULL;
}

int main(void)
{
    START(FIXED ? 8 : 50, work);
    JOIN_ALL();
}
