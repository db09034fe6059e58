// A library whose constructor starts threads that race.
#include "../common.h"

static volatile int counter;

THREAD(add)
{
    counter++; // @add
    return NULL;
}

__attribute__((constructor)) static void before_main(void) {
    START(2, add);
}

__attribute__((destructor)) static void after_main(void) {
    JOIN_ALL();
    assert(counter == 2);
}
