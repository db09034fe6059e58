/* Record locks, by one of four ways in. It runs in an empty folder that the shm_locks setting names. */

#include "../../examples-c/check.h"
#include "../common/common.h"

#include <fcntl.h>
#include <rsync.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#define FILE_NAME "ledger"

/* The kernel takes quadratic time to fill, so it sits out the largest sizes. */
enum { MOST_FOR_THE_KERNEL = 10000, OWNERS = 100 };

enum way { KERNEL, HANDLE, FCNTL, DESCRIPTION, WAYS };
static const char *const way_names[WAYS] = {"kernel", "handle", "fcntl", "ofd"};

static enum way way;
static int milliseconds;
static long size; /* the number in the cell's name */
static int fd;
static rsync_record_t *handle;

static void open_file(void)
{
    if (way == HANDLE)
        MUST(rsync_record_open(FILE_NAME, O_RDWR, &handle));
    else
        CHECK((fd = open(FILE_NAME, O_RDWR)) >= 0);
}

static void close_file(void)
{
    CHECK((way == HANDLE ? rsync_record_close(handle) : close(fd)) == 0);
}

/* Locks one byte, waiting if need be, or unlocks it. */
static void set(short type, off_t byte)
{
    struct flock lock = {.l_type = type, .l_start = byte, .l_len = 1};
    if (way == KERNEL)
        CHECK(syscall(SYS_fcntl, fd, F_SETLKW, &lock) == 0);
    else if (way != HANDLE)
        CHECK(fcntl(fd, way == FCNTL ? F_SETLKW : F_OFD_SETLKW, &lock) == 0);
    else if (type == F_UNLCK)
        MUST(rsync_record_unlock(handle, byte, 1));
    else
        MUST(rsync_record_lock(handle, type, byte, 1));
}

static void lock_and_unlock(void)
{
    set(F_WRLCK, 0);
    set(F_UNLCK, 0);
}

static void read_lock_and_unlock(void)
{
    set(F_RDLCK, 0);
    set(F_UNLCK, 0);
}

static void lock_and_unlock_a_gap(void)
{
    static unsigned long random = 1;
    random = random * 6364136223846793005UL + 1;
    off_t byte = 4 * ((random >> 32) * (size + 1) >> 32) + 2;
    set(F_WRLCK, byte);
    set(F_UNLCK, byte);
}

static void lock_and_unlock_four(void)
{
    for (int step = 0; step < 8; step++)
        set(step < 4 ? F_WRLCK : F_UNLCK, 2 * (step % 4));
}

static void open_lock_and_close(void)
{
    open_file();
    set(F_WRLCK, 0);
    close_file();
}

static void (*step)(void);

static double time_pair(void)
{
    return time_steps(step, milliseconds) / (step == lock_and_unlock_four ? 4 : 1);
}

/* Every fourth byte, so that a lock between two of them merges with neither. */
static void open_and_fill(long ranges)
{
    open_file();
    for (long range = ranges - 1; range >= 0; range--)
        set(F_WRLCK, 4 * range);
}

static void hold_a_byte(long byte)
{
    open_file();
    set(F_WRLCK, byte);
}

static pid_t holders[OWNERS];
static int holder_count;

/* Forks a process that runs `prepare` and then stays, and returns when it has run. */
static void start_holder(void (*prepare)(long), long argument)
{
    int ready[2];
    char byte = 0;
    CHECK(pipe(ready) == 0);
    if ((holders[holder_count++] = fork_dependent()) == 0) {
        prepare(argument);
        CHECK(write(ready[1], &byte, 1) == 1);
        pause();
    }
    close(ready[1]);
    CHECK(read(ready[0], &byte, 1) == 1);
    close(ready[0]);
}

/* The holders go first, so that the last to leave is alive and removes the table. */
static void serve_pairs(void (*chosen)(void), long own_ranges)
{
    step = chosen;
    open_and_fill(own_ranges);
    serve(time_pair);
    for (int i = 0; i < holder_count; i++)
        CHECK(kill(holders[i], SIGKILL) == 0 && waitpid(holders[i], NULL, 0) == holders[i]);
    close_file();
}

/* Each rival adds to a counter under the lock, from when all are ready until the time is over. */
static double time_contended_pair(void)
{
    struct {
        pthread_barrier_t ready;
        long count;
    } *shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_barrierattr_t attributes;
    CHECK(shared != MAP_FAILED);
    MUST(pthread_barrierattr_init(&attributes));
    MUST(pthread_barrierattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED));
    MUST(pthread_barrier_init(&shared->ready, &attributes, size + 1));
    for (int rival = 0; rival < size; rival++) {
        if (fork_dependent() == 0) {
            open_file();
            lock_and_unlock();
            pthread_barrier_wait(&shared->ready);
            for (uint64_t until = now_ns() + milliseconds * UINT64_C(5000000); now_ns() < until;) {
                set(F_WRLCK, 0);
                shared->count++;
                set(F_UNLCK, 0);
            }
            pthread_barrier_wait(&shared->ready);
            _exit(0);
        }
    }
    pthread_barrier_wait(&shared->ready);
    double start = now_ns();
    pthread_barrier_wait(&shared->ready);
    double each = (now_ns() - start) / shared->count;
    for (int rival = 0, status; rival < size; rival++)
        CHECK(wait(&status) > 0 && status == 0);
    CHECK(munmap(shared, sizeof *shared) == 0);
    return each;
}

static void list_scene(const char *name, long number, const char *description)
{
    bool has_rivals = strcmp(name, "contended") == 0;
    list_cell(number < 0 ? name : format_text("%s/%ld", name, number), has_rivals ? number : 1,
              "ops_per_second", 0, has_rivals ? 5 : 1, number > MOST_FOR_THE_KERNEL ? "-kernel" : "",
              description);
}

static void list_cells(char **sizes)
{
    for (; *sizes != NULL; sizes++) {
        long held = strcmp(*sizes, "0") == 0 ? 0 : parse_number("SIZE", *sizes, 100000000);
        if (held > 0)
            list_scene("held-by-another", held, "a free byte among another process's ranges");
        list_scene("held", held, "a free byte among the caller's ranges");
    }
    list_scene("four", -1, "four locks, then four unlocks; the time is for a pair");
    list_scene("owners", OWNERS, "beside other owners, with a range each");
    list_scene("contended", 2, "processes on one byte");
    list_scene("contended", 16, "processes on one byte");
    if (4 * cpu_count() > 16)
        list_scene("contended", 4 * cpu_count(), "processes on one byte");
    list_scene("open-lock-close", -1, "open, lock and close, as the only user");
    list_scene("outside", -1, "a file outside the shm_locks folders");
    list_scene("outside-read", -1, "the same, with read locks");
}

static void serve_scene(const char *name)
{
    if (strcmp(name, "held") == 0) {
        serve_pairs(lock_and_unlock_a_gap, size);
    } else if (strcmp(name, "held-by-another") == 0) {
        start_holder(open_and_fill, size);
        serve_pairs(lock_and_unlock_a_gap, 0);
    } else if (strcmp(name, "four") == 0) {
        serve_pairs(lock_and_unlock_four, 0);
    } else if (strcmp(name, "owners") == 0) {
        for (int index = 0; index < OWNERS; index++)
            start_holder(hold_a_byte, 2 + index);
        serve_pairs(lock_and_unlock, 0);
    } else if (strcmp(name, "contended") == 0) {
        serve(time_contended_pair);
    } else if (strcmp(name, "open-lock-close") == 0) {
        step = open_lock_and_close;
        serve(time_pair);
    } else if (strcmp(name, "outside") == 0) {
        serve_pairs(lock_and_unlock, 0);
    } else if (strcmp(name, "outside-read") == 0) {
        serve_pairs(read_lock_and_unlock, 0);
    } else {
        die("no cell is named %s", name);
    }
}

int main(int argc, char **argv)
{
    if (argc > 1 && strcmp(argv[1], "list") == 0) {
        list_cells(argc > 2 ? argv + 2 : (char *[]){"0", "100", "10000", "1000000", NULL});
        return 0;
    }
    while (argc == 4 && way < WAYS && strcmp(argv[2], way_names[way]) != 0)
        way++;
    if (argc != 4 || way == WAYS)
        die("takes list SIZE..., or CELL kernel|handle|fcntl|ofd MS");
    require_from_peer("fcntl", (void *)fcntl);
    milliseconds = parse_number("MS", argv[3], 600000);
    char *name = strsep(&argv[1], "/");
    size = argv[1] != NULL ? atol(argv[1]) : 0;

    char elsewhere[] = "/tmp/rsync-bench-XXXXXX";
    bool is_outside = strstr(name, "outside") == name;
    CHECK(!is_outside || (mkdtemp(elsewhere) != NULL && chdir(elsewhere) == 0));
    CHECK(mknod(FILE_NAME, S_IFREG | 0600, 0) == 0);
    serve_scene(name);
    CHECK(unlink(FILE_NAME) == 0);
    CHECK(!is_outside || rmdir(elsewhere) == 0);
    return 0;
}
