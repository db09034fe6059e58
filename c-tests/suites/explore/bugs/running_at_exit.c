// A thread that nobody joins uses what an exit handler has torn down.
// Ends: signal
#include "../common.h"

static int *volatile log_level;

static void close_log(void)
{
    log_level = NULL;
}

THREAD(report)
{
    return (void *)(intptr_t)*log_level;
}

int main(void)
{
    static int level;
    log_level = &level;
    atexit(close_log);
    START(1, report);
    if (FIXED)
        JOIN_ALL();
}
