/*
 * Record locks: a lock and unlock through a handle and through fcntl on the table, as ratios to the
 * kernel's. They take turns within each round. Usage: record RANGES_HELD...
 */

#include <fcntl.h>
#include <rsync.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>

#include "../examples-c/check.h"

enum { ROUNDS = 21, SLICE_NS = 10000000, BATCH = 64, MOST_FOR_THE_KERNEL = 10000 };
enum way { KERNEL, HANDLE, FCNTL, DESCRIPTION, WAYS };

static const char *const way_names[WAYS] = {"kernel", "handle", "fcntl", "fcntl, OFD"};

/* One way's own file. */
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

static struct locker open_locker(enum way way)
{
    struct locker locker = {.way = way, .fd = open(way_names[way], O_RDWR | O_CREAT, 0600)};
    CHECK(locker.fd >= 0);
    if (way == HANDLE) {
        MUST(rsync_record_open(way_names[way], O_RDWR, &locker.handle));
    }
    return locker;
}

static void set(const struct locker *locker, short type, off_t byte)
{
    struct flock lock = {.l_type = type, .l_start = byte, .l_len = 1};
    if (locker->way == KERNEL) {
        CHECK(syscall(SYS_fcntl, locker->fd, F_SETLK, &lock) == 0);
    } else if (locker->way != HANDLE) {
        CHECK(fcntl(locker->fd, locker->way == FCNTL ? F_SETLK : F_OFD_SETLK, &lock) == 0);
    } else if (type == F_UNLCK) {
        MUST(rsync_record_unlock(locker->handle, byte, 1));
    } else {
        MUST(rsync_record_lock(locker->handle, type, byte, 1));
    }
}

/* The kernel takes quadratic time to fill, so it sits out the largest sizes. */
static enum way first_way(long held)
{
    return held > MOST_FOR_THE_KERNEL ? HANDLE : KERNEL;
}

/* Every fourth byte, so that a lock between two of them merges with neither. */
static void open_and_fill(struct locker lockers[WAYS], long held, long filled)
{
    for (enum way way = first_way(held); way < WAYS; way++) {
        lockers[way] = open_locker(way);
        for (long range = filled - 1; range >= 0; range--) {
            set(&lockers[way], F_WRLCK, 4 * range);
        }
    }
}

static pid_t start_holder(long held)
{
    int ready[2];
    char byte = 0;
    CHECK(pipe(ready) == 0);
    pid_t holder = fork();
    if (holder == 0) {
        struct locker lockers[WAYS];
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        open_and_fill(lockers, held, held);
        CHECK(write(ready[1], &byte, 1) == 1);
        pause();
    }
    close(ready[1]);
    CHECK(read(ready[0], &byte, 1) == 1);
    close(ready[0]);
    return holder;
}

/* Nanoseconds for a lock and unlock of a free byte at a random place among the held ones. */
static double time_pairs(const struct locker *locker, long held)
{
    static unsigned long random = 1;
    double start = now_ns();
    double elapsed;
    long pairs = 0;
    do {
        for (int pair = 0; pair < BATCH; pair++, pairs++) {
            random = random * 6364136223846793005UL + 1;
            off_t byte = 4 * ((random >> 32) * (held + 1) >> 32) + 2;
            set(locker, F_WRLCK, byte);
            set(locker, F_UNLCK, byte);
        }
        elapsed = now_ns() - start;
    } while (elapsed < SLICE_NS);
    return elapsed / pairs;
}

static int compare(const void *left, const void *right)
{
    double difference = *(const double *)left - *(const double *)right;
    return (difference > 0) - (difference < 0);
}

static void measure(long held, int by_another)
{
    struct locker lockers[WAYS];
    double times[WAYS][ROUNDS];
    double ratios[WAYS][ROUNDS];
    pid_t holder = by_another ? start_holder(held) : 0;
    open_and_fill(lockers, held, by_another ? 0 : held);
    for (int round = 0; round < ROUNDS; round++) {
        for (enum way way = first_way(held); way < WAYS; way++) {
            times[way][round] = time_pairs(&lockers[way], held);
            ratios[way][round] = times[first_way(held)][round] / times[way][round];
        }
    }
    for (enum way way = first_way(held); way < WAYS; way++) {
        qsort(times[way], ROUNDS, sizeof(double), compare);
        qsort(ratios[way], ROUNDS, sizeof(double), compare);
        const char *whose = held == 0 ? "" : by_another ? "another" : "the caller";
        printf("%8ld %-10s  %-10s %9.0f", held, whose, way_names[way], times[way][ROUNDS / 2]);
        if (way != KERNEL && first_way(held) == KERNEL) {
            printf(" %8.2f  %.2f to %.2f", ratios[way][ROUNDS / 2], ratios[way][ROUNDS / 4],
                   ratios[way][ROUNDS * 3 / 4]);
        }
        printf("\n");
        if (way == HANDLE) {
            MUST(rsync_record_close(lockers[way].handle));
        }
        CHECK(close(lockers[way].fd) == 0 && unlink(way_names[way]) == 0);
    }
    fflush(stdout);
    if (by_another) {
        CHECK(kill(holder, SIGKILL) == 0 && waitpid(holder, NULL, 0) == holder);
    }
}

int main(int argc, char **argv)
{
    static char directory[] = "/tmp/rsync-bench-XXXXXX";
    const char *options = getenv("LIBRSYNC_OPTIONS");

    /* The library reads its settings when it is loaded. */
    if (options == NULL || strcmp(options, "shm_locks=.") != 0) {
        CHECK(mkdtemp(directory) != NULL && chdir(directory) == 0);
        CHECK(setenv("LIBRSYNC_OPTIONS", "shm_locks=.", 1) == 0);
        CHECK(execv("/proc/self/exe", argv) == 0);
    }
    printf("%8s %-10s  %-10s %9s %8s  %s\n", "held", "by", "way in", "ns a pair", "ratio", "middle half");
    fflush(stdout);
    for (int index = 1; index < argc; index++) {
        long held = atol(argv[index]);
        measure(held, held > 0);
        if (held > 0) {
            measure(held, 0);
        }
    }
    CHECK(rmdir(get_current_dir_name()) == 0);
    return 0;
}
