/* What the record-lock benchmarks share: the ways of locking, and rounds in which they take turns. */
#ifndef RECORD_BENCH_H
#define RECORD_BENCH_H

#include <fcntl.h>
#include <rsync.h>
#include <signal.h>
#include <stdbool.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>

#include "../../examples-c/check.h"

enum { ROUNDS = 21, SLICE_NS = 10000000, BATCH = 16 };
enum way { KERNEL, HANDLE, FCNTL, DESCRIPTION, WAYS };

/* Also the name of each way's own file. */
static const char *const way_names[WAYS] = {"kernel", "handle", "fcntl", "fcntl, OFD"};

struct locker {
    enum way way;
    int fd;
    rsync_record_t *handle;
};

static double now_ns(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

static void create_files(void)
{
    for (enum way way = 0; way < WAYS; way++) {
        CHECK(mknod(way_names[way], S_IFREG | 0600, 0) == 0);
    }
}

static void remove_files(void)
{
    for (enum way way = 0; way < WAYS; way++) {
        CHECK(unlink(way_names[way]) == 0);
    }
}

static struct locker open_locker(enum way way)
{
    struct locker locker = {.way = way};
    if (way == HANDLE) {
        MUST(rsync_record_open(way_names[way], O_RDWR, &locker.handle));
    } else {
        CHECK((locker.fd = open(way_names[way], O_RDWR)) >= 0);
    }
    return locker;
}

static void close_locker(const struct locker *locker)
{
    CHECK((locker->way == HANDLE ? rsync_record_close(locker->handle) : close(locker->fd)) == 0);
}

/* Locks one byte, waiting if need be, or unlocks it. */
static void set(const struct locker *locker, short type, off_t byte)
{
    struct flock lock = {.l_type = type, .l_start = byte, .l_len = 1};
    if (locker->way == KERNEL) {
        CHECK(syscall(SYS_fcntl, locker->fd, F_SETLKW, &lock) == 0);
    } else if (locker->way != HANDLE) {
        CHECK(fcntl(locker->fd, locker->way == FCNTL ? F_SETLKW : F_OFD_SETLKW, &lock) == 0);
    } else if (type == F_UNLCK) {
        MUST(rsync_record_unlock(locker->handle, byte, 1));
    } else {
        MUST(rsync_record_lock(locker->handle, type, byte, 1));
    }
}

/* Forks a process that runs `prepare` and then stays, and returns when it has run. */
static pid_t start_holder(void (*prepare)(long), long argument)
{
    int ready[2];
    char byte = 0;
    CHECK(pipe(ready) == 0);
    pid_t holder = fork();
    CHECK(holder >= 0);
    if (holder == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        prepare(argument);
        CHECK(write(ready[1], &byte, 1) == 1);
        pause();
    }
    close(ready[1]);
    CHECK(read(ready[0], &byte, 1) == 1);
    close(ready[0]);
    return holder;
}

static void stop_holder(pid_t holder)
{
    CHECK(kill(holder, SIGKILL) == 0 && waitpid(holder, NULL, 0) == holder);
}

/* Nanoseconds for one call of `step`. */
static double time_steps(void (*step)(enum way), enum way way)
{
    double start = now_ns();
    double elapsed;
    long steps = 0;
    do {
        for (long end = steps + BATCH + steps / 8; steps < end; steps++) {
            step(way);
        }
        elapsed = now_ns() - start;
    } while (elapsed < SLICE_NS);
    return elapsed / steps;
}

static int compare(const void *left, const void *right)
{
    double difference = *(const double *)left - *(const double *)right;
    return (difference > 0) - (difference < 0);
}

/* Prints the median time of each way from `first` on, and its speed as a ratio to the kernel's. */
static void measure(const char *scene, enum way first, double (*time_of)(enum way))
{
    double times[WAYS][ROUNDS];
    double ratios[WAYS][ROUNDS];
    for (int round = 0; round < ROUNDS; round++) {
        for (enum way way = first; way < WAYS; way++) {
            times[way][round] = time_of(way);
            ratios[way][round] = times[first][round] / times[way][round];
        }
    }
    for (enum way way = first; way < WAYS; way++) {
        qsort(times[way], ROUNDS, sizeof(double), compare);
        qsort(ratios[way], ROUNDS, sizeof(double), compare);
        printf("%-30s %-10s %9.0f", way == first ? scene : "", way_names[way], times[way][ROUNDS / 2]);
        if (way != KERNEL && first == KERNEL) {
            printf(" %8.2f  %.2f to %.2f", ratios[way][ROUNDS / 2], ratios[way][ROUNDS / 4],
                   ratios[way][ROUNDS * 3 / 4]);
        }
        printf("\n");
    }
    fflush(stdout);
}

/* Moves to a new folder whose files use the table. The library reads its settings when it is loaded. */
static void begin(char **argv)
{
    static char directory[] = "/tmp/rsync-bench-XXXXXX";
    const char *options = getenv("LIBRSYNC_OPTIONS");
    if (options == NULL || strcmp(options, "shm_locks=.") != 0) {
        CHECK(mkdtemp(directory) != NULL && chdir(directory) == 0);
        CHECK(setenv("LIBRSYNC_OPTIONS", "shm_locks=.", 1) == 0);
        CHECK(execv("/proc/self/exe", argv) == 0);
    }
    printf("%-30s %-10s %9s %8s  %s\n", "", "way in", "ns", "ratio", "middle half");
    fflush(stdout);
}

static void end(void)
{
    CHECK(rmdir(get_current_dir_name()) == 0);
}

#endif
