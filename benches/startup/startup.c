/*
 * What preloading the library adds to the start of a program: startup LIBRARY.
 * Starts itself as an empty program, with and without the preload in turn.
 */

#include <spawn.h>
#include <sys/wait.h>
#include <time.h>

#include "../../examples-c/check.h"

enum { PAIRS = 1000 };

static double now_us(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e6 + time.tv_nsec / 1e3;
}

/* From before the spawn until the program has ended. */
static double time_start(char *setting)
{
    char *arguments[] = {"/proc/self/exe", NULL};
    char *environment[] = {setting, NULL};
    pid_t child;
    int status;

    double start = now_us();
    MUST(posix_spawn(&child, arguments[0], NULL, NULL, arguments, environment));
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    return now_us() - start;
}

static int compare(const void *left, const void *right)
{
    double difference = *(const double *)left - *(const double *)right;
    return (difference > 0) - (difference < 0);
}

static void report(const char *name, double *samples)
{
    qsort(samples, PAIRS, sizeof *samples, compare);
    printf("%-16s %7.0f %7.0f to %.0f\n", name, samples[PAIRS / 2], samples[PAIRS / 4], samples[PAIRS * 3 / 4]);
}

int main(int argc, char **argv)
{
    static double plain[PAIRS];
    static double preloaded[PAIRS];
    static double added[PAIRS];
    char *setting;

    if (argc == 1) {
        return 0;
    }
    /* The dynamic linker only warns about a preload that is not there. */
    char *library = realpath(argv[1], NULL);
    CHECK(library != NULL);
    CHECK(asprintf(&setting, "LD_PRELOAD=%s", library) > 0);

    for (int pair = 0; pair < PAIRS; pair++) {
        plain[pair] = time_start(NULL);
        preloaded[pair] = time_start(setting);
        added[pair] = preloaded[pair] - plain[pair];
    }
    printf("%-16s %7s %15s\n", "start-up, us", "median", "middle half");
    report("glibc alone", plain);
    report("preloaded", preloaded);
    report("added", added);
    return 0;
}
