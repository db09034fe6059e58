/* Starts itself as an empty program, with the preload that it was given. */

#include "../../examples-c/check.h"
#include "../common/common.h"

#include <pthread.h>
#include <spawn.h>
#include <sys/wait.h>

static char *environment[2];

/* From before the spawn until the program has ended. */
static double time_start(void)
{
    char *arguments[] = {"/proc/self/exe", NULL};
    pid_t child;
    int status;
    uint64_t start = now_ns();
    MUST(posix_spawn(&child, arguments[0], NULL, NULL, arguments, environment));
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    return now_ns() - start;
}

/* The first start bears the cost of the wait for the driver: cold caches and an idle CPU. */
static double time_second_start(void)
{
    time_start();
    return time_start();
}

int main(int argc, char **argv)
{
    if (argc > 1 && strcmp(argv[1], "list") == 0) {
        list_cell("start", 1, "ns_per_op", 0, 1, "", "an empty program, from its spawn to its end");
    } else if (argc > 1) {
        require_from_peer("pthread_mutex_lock", (void *)pthread_mutex_lock);
        if (getenv("LD_PRELOAD") != NULL)
            environment[0] = format_text("LD_PRELOAD=%s", getenv("LD_PRELOAD"));
        serve(time_second_start);
    }
    return 0;
}
