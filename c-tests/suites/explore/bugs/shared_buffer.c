// Two threads format into one static buffer, only through library calls.
// Ends: signal
#include "../common.h"

static char shared[32];

THREAD(label)
{
    char own[32], *buffer = FIXED ? own : shared;
    sprintf(buffer, "%d", INDEX);
    assert(strtol(buffer, NULL, 10) == INDEX);
    return NULL;
}

int main(void)
{
    START(2, label);
    JOIN_ALL();
}
