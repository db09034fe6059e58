// A thread is started before what it needs has been set.
// Ends: signal
#include "../common.h"

static const char *volatile name;

THREAD(greet)
{
    return (void *)(intptr_t)name[0];
}

int main(void)
{
    if (FIXED)
        name = "early";
    START(1, greet);
    if (!FIXED)
        name = "late";
    JOIN_ALL();
}
