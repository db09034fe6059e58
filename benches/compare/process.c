/* The surroundings of a run: which library it loads, which CPUs it has, and who competes for them. */
#include "compare.h"

#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static cpu_set_t all_cpus;
static pid_t busy_processes[CPU_SETSIZE];
static int busy_count;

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

uint64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

/* The CPUs that the benchmark was started with, whatever the current setting. */
int cpu_count(void)
{
    if (CPU_COUNT(&all_cpus) == 0 && sched_getaffinity(0, sizeof all_cpus, &all_cpus) != 0)
        die("sched_getaffinity: %m");
    return CPU_COUNT(&all_cpus);
}

/* How long a hypervisor has kept the average CPU waiting since boot; 0 where that is unknown. */
double stolen_ns(void)
{
    double ticks = 0;
    FILE *file = fopen("/proc/stat", "re");
    if (file == NULL)
        return 0;
    if (fscanf(file, "cpu %*f %*f %*f %*f %*f %*f %*f %lf", &ticks) != 1)
        ticks = 0;
    fclose(file);
    return ticks * 1e9 / (double)(sysconf(_SC_CLK_TCK) * sysconf(_SC_NPROCESSORS_ONLN));
}

char *beside_executable(const char *relative_path)
{
    char *directory = realpath("/proc/self/exe", NULL);
    if (directory == NULL)
        die("/proc/self/exe: %m");
    *strrchr(directory, '/') = '\0';
    char *path = format_text("%s/%s", directory, relative_path);
    free(directory);
    return path;
}

/* Forks a child that cannot outlive its parent. */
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

/* Makes the next exec run on the peer's library. */
void adopt_peer(const struct peer *peer)
{
    unsetenv("LD_PRELOAD");
    if (peer->library != NULL)
        setenv("LD_PRELOAD", peer->library, 1);
    if (peer->options != NULL)
        setenv("LIBRSYNC_OPTIONS", peer->options, 1);
}

static void pin_to_last_cpu(void)
{
    int cpu = CPU_SETSIZE - 1;
    while (!CPU_ISSET(cpu, &all_cpus))
        cpu--;
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(cpu, &one);
    if (sched_setaffinity(0, sizeof one, &one) != 0)
        die("sched_setaffinity: %m");
}

static pid_t start_busy_process(unsigned limit_seconds)
{
    pid_t child = fork_dependent();
    if (child != 0)
        return child;
    prctl(PR_SET_NAME, "busy");
    signal(SIGALRM, SIG_DFL);
    alarm(limit_seconds);
    for (;;)
        __asm__ volatile("");
}

/* Applies to this process and to all that it starts, until leave_setting. */
void enter_setting(enum setting setting, unsigned limit_seconds)
{
    int cpus = cpu_count();
    if (setting == ONE_CPU)
        pin_to_last_cpu();
    while (setting == BUSY && busy_count < cpus)
        busy_processes[busy_count++] = start_busy_process(limit_seconds);
}

void leave_setting(void)
{
    for (; busy_count > 0; busy_count--) {
        kill(busy_processes[busy_count - 1], SIGKILL);
        waitpid(busy_processes[busy_count - 1], NULL, 0);
    }
    if (sched_setaffinity(0, sizeof all_cpus, &all_cpus) != 0)
        die("sched_setaffinity: %m");
}
