/* Record locks beyond the uncontended pair: nested locks, many owners, contention, short-lived
 * descriptors, and files that the setting leaves to the kernel. */

#include "record.h"

#include <sched.h>
#include <sys/mman.h>

enum { OWNERS = 100 };

static struct locker lockers[WAYS];
static int rivals;

static void open_all(void)
{
    for (enum way way = 0; way < WAYS; way++) {
        lockers[way] = open_locker(way);
    }
}

static void close_all(void)
{
    for (enum way way = 0; way < WAYS; way++) {
        close_locker(&lockers[way]);
    }
}

static void lock_and_unlock(enum way way)
{
    set(&lockers[way], F_WRLCK, 0);
    set(&lockers[way], F_UNLCK, 0);
}

static double time_pair(enum way way)
{
    return time_steps(lock_and_unlock, way);
}

static void read_lock_and_unlock(enum way way)
{
    set(&lockers[way], F_RDLCK, 0);
    set(&lockers[way], F_UNLCK, 0);
}

static double time_read_pair(enum way way)
{
    return time_steps(read_lock_and_unlock, way);
}

static void lock_and_unlock_four(enum way way)
{
    for (int step = 0; step < 8; step++) {
        set(&lockers[way], step < 4 ? F_WRLCK : F_UNLCK, 2 * (step % 4));
    }
}

static double time_pair_of_four(enum way way)
{
    return time_steps(lock_and_unlock_four, way) / 4;
}

static void open_lock_and_close(enum way way)
{
    struct locker locker = open_locker(way);
    set(&locker, F_WRLCK, 0);
    close_locker(&locker);
}

static double time_short_use(enum way way)
{
    return time_steps(open_lock_and_close, way);
}

static void hold_a_byte(long byte)
{
    open_all();
    for (enum way way = 0; way < WAYS; way++) {
        set(&lockers[way], F_WRLCK, byte);
    }
}

static void measure_beside_owners(void)
{
    pid_t holders[OWNERS];
    for (int index = 0; index < OWNERS; index++) {
        holders[index] = start_holder(hold_a_byte, 2 + index);
    }
    open_all();
    measure("100 other owners", KERNEL, time_pair);
    close_all();
    for (int index = 0; index < OWNERS; index++) {
        stop_holder(holders[index]);
    }
}

/* Each rival adds to a counter under the lock, from when all are ready until the slice is over. */
static double time_contended_pair(enum way way)
{
    struct {
        pthread_barrier_t ready;
        long count;
    } *shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_barrierattr_t attributes;
    CHECK(shared != MAP_FAILED);
    MUST(pthread_barrierattr_init(&attributes));
    MUST(pthread_barrierattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED));
    MUST(pthread_barrier_init(&shared->ready, &attributes, rivals + 1));
    for (int rival = 0; rival < rivals; rival++) {
        if (fork() == 0) {
            alarm(30);
            lockers[way] = open_locker(way);
            lock_and_unlock(way);
            pthread_barrier_wait(&shared->ready);
            for (double until = now_ns() + 5 * SLICE_NS; now_ns() < until;) {
                set(&lockers[way], F_WRLCK, 0);
                shared->count++;
                set(&lockers[way], F_UNLCK, 0);
            }
            pthread_barrier_wait(&shared->ready);
            _exit(0);
        }
    }
    pthread_barrier_wait(&shared->ready);
    double start = now_ns();
    pthread_barrier_wait(&shared->ready);
    double each = (now_ns() - start) / shared->count;
    for (int rival = 0, status; rival < rivals; rival++) {
        CHECK(wait(&status) > 0 && status == 0);
    }
    CHECK(munmap(shared, sizeof *shared) == 0);
    return each;
}

/* For a machine on which 16 processes are no crowd. */
static void measure_crowd(void)
{
    cpu_set_t cpus;
    CHECK(sched_getaffinity(0, sizeof cpus, &cpus) == 0);
    rivals = 4 * CPU_COUNT(&cpus);
    if (rivals > 16) {
        char name[40];
        snprintf(name, sizeof name, "%d processes on one byte", rivals);
        measure(name, KERNEL, time_contended_pair);
    }
}

static void measure_elsewhere(void)
{
    char directory[] = "/tmp/rsync-bench-XXXXXX";
    char *home = get_current_dir_name();
    CHECK(mkdtemp(directory) != NULL && chdir(directory) == 0);
    create_files();
    open_all();
    measure("a file outside the folders", KERNEL, time_pair);
    measure("the same, with read locks", KERNEL, time_read_pair);
    close_all();
    remove_files();
    CHECK(chdir(home) == 0 && rmdir(directory) == 0);
}

int main(int argc, char **argv)
{
    (void)argc;
    begin(argv);
    create_files();
    open_all();
    measure("lock 4, then unlock 4", KERNEL, time_pair_of_four);
    close_all();
    measure_beside_owners();
    rivals = 2;
    measure("2 processes on one byte", KERNEL, time_contended_pair);
    rivals = 16;
    measure("16 processes on one byte", KERNEL, time_contended_pair);
    measure_crowd();
    measure("open, lock and close", KERNEL, time_short_use);
    remove_files();
    measure_elsewhere();
    end();
    return 0;
}
