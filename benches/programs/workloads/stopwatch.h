/* Times the measured part of a C or C++ workload, and prints the line that the runner reads. */
#ifndef STOPWATCH_H
#define STOPWATCH_H

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static double began, cpu_began, deadline;

static inline double seconds_on(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static inline void start_stopwatch(const char *milliseconds)
{
    cpu_began = seconds_on(CLOCK_PROCESS_CPUTIME_ID);
    began = seconds_on(CLOCK_MONOTONIC);
    deadline = began + atof(milliseconds) / 1000;
}

static inline bool has_time(void)
{
    return seconds_on(CLOCK_MONOTONIC) < deadline;
}

static inline void report(long items)
{
    double seconds = seconds_on(CLOCK_MONOTONIC) - began;
    double cpu_seconds = seconds_on(CLOCK_PROCESS_CPUTIME_ID) - cpu_began;
    printf("%.0f items/sec on %.3f CPUs\n", items / seconds, cpu_seconds / seconds);
}

static inline void require(bool condition, const char *complaint)
{
    if (!condition) {
        fprintf(stderr, "%s\n", complaint);
        _Exit(1);
    }
}

#endif
