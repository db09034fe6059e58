// Peterson's algorithm, with the turn given away before the flag is set.
// Ends: signal
#include "../common.h"

static _Atomic int wants[2], turn, inside;

THREAD(enter)
{
    int me = INDEX, other = 1 - me;
    if (FIXED)
        wants[me] = 1;
    turn = other;
    wants[me] = 1;
    while (wants[other] && turn == other)
        ;
    assert(++inside == 1);
    inside--;
    wants[me] = 0;
    return NULL;
}

int main(void)
{
    START(2, enter);
    JOIN_ALL();
}
