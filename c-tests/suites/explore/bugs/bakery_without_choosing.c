// Lamport's bakery, without waiting for a thread that is still drawing its number.
// Ends: signal
#include "../common.h"

static _Atomic int choosing[2], number[2], inside;

THREAD(enter)
{
    int me = INDEX, other = 1 - me;
    choosing[me] = FIXED;
    int mine = number[other] + 1;
    number[me] = mine;
    choosing[me] = 0;
    while (choosing[other])
        sched_yield();
    for (int theirs; (theirs = number[other]) && (theirs < mine || (theirs == mine && other < me));)
        sched_yield();
    assert(++inside == 1);
    inside--;
    number[me] = 0;
    return NULL;
}

int main(void)
{
    START(2, enter);
    JOIN_ALL();
}
