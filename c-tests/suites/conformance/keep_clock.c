#include <errno.h>
#include <time.h>

/* Run as root, two tests would move the machine's clock on by a week. Refuse, as the kernel does
 * for any other user. */
int clock_settime(clockid_t clock, const struct timespec *time)
{
    (void)clock;
    (void)time;
    errno = EPERM;
    return -1;
}
