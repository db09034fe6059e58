/*
 * Record locks between two processes: record_lock [DIR].
 * Both add to a counter in a file, each time under a lock on the counter's bytes. Give DIR together
 * with LIBRSYNC_OPTIONS=shm_locks=DIR, and the same calls use a table in shared memory.
 */

#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

enum { INCREMENTS = 1000 };

static struct flock counter_range(short type)
{
    return (struct flock){.l_type = type, .l_whence = SEEK_SET, .l_start = 0, .l_len = sizeof(long)};
}

static void set_lock(int file, short type)
{
    struct flock range = counter_range(type);
    CHECK(fcntl(file, F_SETLKW, &range) == 0);
}

static long read_counter(int file)
{
    long counter;
    CHECK(pread(file, &counter, sizeof counter, 0) == sizeof counter);
    return counter;
}

static void count(int file)
{
    for (int round = 0; round < INCREMENTS; round++) {
        set_lock(file, F_WRLCK);
        long counter = read_counter(file) + 1;
        CHECK(pwrite(file, &counter, sizeof counter, 0) == sizeof counter);
        set_lock(file, F_UNLCK);
    }
}

/* Only to show it: a program need not know which engine it has. */
static int show_engine(int file)
{
    struct stat status;
    char pattern[100];
    glob_t tables;
    CHECK(fstat(file, &status) == 0);
    snprintf(pattern, sizeof pattern, "/dev/shm/rsync-locks.%lu.%lu.*", status.st_dev, status.st_ino);
    int has_table = glob(pattern, 0, NULL, &tables) == 0;
    printf("parent: the lock is in %s\n", has_table ? tables.gl_pathv[0] : "the kernel");
    globfree(&tables);
    return has_table;
}

/* A child inherits the descriptor, but none of its parent's locks. */
static void run_child(int file, int go_ahead)
{
    struct flock range = counter_range(F_WRLCK);
    CHECK(fcntl(file, F_GETLK, &range) == 0);
    CHECK(range.l_type == F_WRLCK && range.l_pid == getppid());
    printf("child: process %d holds the counter, so I wait\n", range.l_pid);
    close(go_ahead);
    count(file);
}

int main(int argc, char **argv)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/counter-XXXXXX", argc > 1 ? argv[1] : "/tmp");
    int file = mkstemp(path);
    CHECK(file >= 0);
    CHECK(ftruncate(file, sizeof(long)) == 0);
    setvbuf(stdout, NULL, _IOLBF, 0);

    set_lock(file, F_WRLCK);
    printf("parent: process %d has locked the counter\n", getpid());
    int has_table = show_engine(file);
    CHECK(has_table || argc == 1);
    int go_ahead[2];
    CHECK(pipe(go_ahead) == 0);
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        run_child(file, go_ahead[1]);
        return 0;
    }

    /* The pipe ends when the child has seen the lock. */
    char nothing;
    close(go_ahead[1]);
    CHECK(read(go_ahead[0], &nothing, 1) == 0);
    set_lock(file, F_UNLCK);
    count(file);

    int status;
    CHECK(waitpid(child, &status, 0) == child);
    CHECK(unlink(path) == 0);
    printf("each added %d, and the counter is %ld\n", INCREMENTS, read_counter(file));
    CHECK(status == 0 && read_counter(file) == 2 * INCREMENTS);
    return 0;
}
