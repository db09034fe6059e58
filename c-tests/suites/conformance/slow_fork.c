/* sem_post/8-1 checks the order in which its children wake, but the loops that should wait for them
 * to block are commented out. Linked with --wrap=fork, this gives each child the time. */
#include <unistd.h>

pid_t __real_fork(void);

pid_t __wrap_fork(void)
{
    pid_t child = __real_fork();
    if (child > 0)
        sleep(1);
    return child;
}
