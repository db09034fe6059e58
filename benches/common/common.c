#include "common.h"

#include <dlfcn.h>
#include <errno.h>
#include <gnu/libc-version.h>
#include <sched.h>
#include <signal.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

void die(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fprintf(stderr, "%s: ", program_invocation_short_name);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    exit(2);
}

char *format_text(const char *format, ...)
{
    char *text;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    if (length < 0)
        die("out of memory");
    return text;
}

int parse_number(const char *option, const char *text, long limit)
{
    char *end;
    long number = strtol(text, &end, 10);
    if (end == text || *end != '\0' || number < 1 || number > limit)
        die("%s takes a number from 1 to %ld, not '%s'", option, limit, text);
    return (int)number;
}

uint64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

int cpu_count(void)
{
    cpu_set_t cpus;
    if (sched_getaffinity(0, sizeof cpus, &cpus) != 0)
        die("sched_getaffinity: %m");
    return CPU_COUNT(&cpus);
}

pid_t fork_dependent(void)
{
    pid_t parent = getpid();
    fflush(NULL);
    pid_t child = fork();
    if (child < 0)
        die("fork: %m");
    if (child == 0 && (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent))
        _exit(2);
    return child;
}

static const char *file_of(void *address)
{
    Dl_info info;
    return dladdr(address, &info) ? info.dli_fname : "an unknown file";
}

void require_from_peer(const char *name, void *address)
{
    const char *library = getenv("LD_PRELOAD") ?: file_of((void *)gnu_get_libc_version);
    if (strcmp(file_of(address), library) != 0)
        die("%s comes from %s, not from %s", name, file_of(address), library);
}

void list_cell(const char *name, int threads, const char *metric, double target, double length,
               const char *flags, const char *description)
{
    printf("%s\t%d\t%s\t%g\t%g\t%s\t%s\n", name, threads, metric, target, length, flags, description);
}

void serve(double (*measure)(void))
{
    while (getchar() == '\n') {
        printf("%.9g\n", measure());
        fflush(stdout);
    }
}

double time_steps(void (*step)(void), int milliseconds)
{
    uint64_t start = now_ns();
    for (long steps = 0;;) {
        /* Growing batches keep the clock's cost out of a fast step. */
        for (long end = steps + 16 + steps / 8; steps < end; steps++)
            step();
        double elapsed = now_ns() - start;
        if (elapsed >= milliseconds * 1e6)
            return elapsed / steps;
    }
}
