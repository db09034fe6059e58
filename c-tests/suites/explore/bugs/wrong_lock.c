// One thread among twenty guards the data with another mutex than the rest.
// Ends: signal
#include "../common.h"

MUTEX(right);
MUTEX(wrong);
static volatile int data;

THREAD(careful)
{
    LOCK(right);
    data++;
    UNLOCK(right);
    return NULL;
}

THREAD(careless)
{
    LOCK(*(FIXED ? &right : &wrong));
    int before = data;
    data++;
    assert(data == before + 1);
    UNLOCK(*(FIXED ? &right : &wrong));
    return NULL;
}

int main(void)
{
    START(1, careless);
    START(19, careful);
    JOIN_ALL();
}
