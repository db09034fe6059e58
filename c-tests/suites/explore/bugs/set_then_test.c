// The attempt in which each sets its flag and waits for the other's. Dekker's turn mends it.
// Ends: livelock
#include "../common.h"

static _Atomic int wants[2], turn;

THREAD(enter)
{
    int me = INDEX, other = 1 - me;
    wants[me] = 1;
    while (wants[other]) { // @spin
        if (FIXED && turn != me) {
            wants[me] = 0;
            while (turn != me)
                ;
            wants[me] = 1;
        }
    }
    turn = other;
    wants[me] = 0;
    return NULL;
}

int main(void)
{
    START(2, enter);
    JOIN_ALL();
}
