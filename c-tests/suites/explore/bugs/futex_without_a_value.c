// A hand-made event sleeps on the value that it reads after its test.
// Ends: deadlock
#include "../common.h"
#include <linux/futex.h>
#include <sys/syscall.h>

static volatile int event;

THREAD(set)
{
    event = 1;
    syscall(SYS_futex, &event, FUTEX_WAKE_PRIVATE, 1);
    return NULL;
}

int main(void)
{
    START(1, set);
    while (!event)
        syscall(SYS_futex, &event, FUTEX_WAIT_PRIVATE, FIXED ? 0 : event, NULL);
    JOIN_ALL();
}
