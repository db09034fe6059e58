/* What the record-lock tests share. */
#ifndef RECORDS_H
#define RECORDS_H

#include "test.h"

#include <glob.h>
#include <rsync.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#define TABLE_OPTIONS "shm_locks=%s"

/* A case for the table alone. */
#define ON_TABLE library_only(), with_options(TABLE_OPTIONS)

static const struct engine {
    const char *name;
    const char *options;
} engines[] __attribute__((unused)) = {{"kernel", ""}, {"table", TABLE_OPTIONS}};

/* The properties of a TEST_EACH over `engines`. glibc has only the kernel's. */
#define ON_EACH_ENGINE with_options(variant->options), variant == engines ? (void)0 : library_only()

/* Byte offsets in a table, from docs/internals/formats.md. */
enum {
    TABLE_VERSION = 8,
    TABLE_LATCH = 64,
    TABLE_PATH = 1024,
    TABLE_STATE = 4096,
    TABLE_OWNERS = 1280 * 32,
    TABLE_WAITERS = 17664 * 32,
    TABLE_NODES = 25856 * 32,
};

static inline uint64_t pair(uint64_t low, uint64_t high)
{
    return low | high << 32;
}

static inline uint64_t fold(uint64_t left, uint64_t right)
{
    unsigned __int128 product = (unsigned __int128)left * right;
    return product ^ product >> 64;
}

static inline uint64_t seal_of(uint64_t number, uint64_t a, uint64_t b, uint64_t c)
{
    uint64_t sum = fold(a ^ 0xa0761d6478bd642f, b ^ 0xe7037ed1a0b428db) ^
                   fold(c ^ 0x8ebc6af09c88c6e3, number ^ 0x589965cc75374cc3);
    return (sum & ~0xffffffUL) | number;
}

/* A request, as the argument of a task. */
struct request {
    int type;
    off_t start;
    off_t length;
};

static inline int open_file(void)
{
    return open_named("file", O_RDWR);
}

static inline rsync_record_t *open_handle_on(const char *name)
{
    rsync_record_t *handle;
    if (access(case_path(name), F_OK) != 0)
        CHECK_SYS(mknod(case_path(name), S_IFREG | 0600, 0));
    CHECK_OK(rsync_record_open(case_path(name), O_RDWR, &handle));
    return handle;
}

static inline rsync_record_t *open_handle(void)
{
    return open_handle_on("file");
}

/* These give 0 or the error number. */
static inline int control(int fd, int command, int type, off_t start, off_t length)
{
    struct flock lock = {.l_type = type, .l_start = start, .l_len = length};
    return error_of(fcntl(fd, command, &lock));
}

static inline int try_lock(int fd, int type, off_t start, off_t length)
{
    return control(fd, F_SETLK, type, start, length);
}

static inline int wait_lock(int fd, int type, off_t start, off_t length)
{
    return control(fd, F_SETLKW, type, start, length);
}

static inline int open_locked(int type, off_t start, off_t length)
{
    int descriptor = open_file();
    CHECK_OK(try_lock(descriptor, type, start, length));
    return descriptor;
}

static inline int hold_second_and_want_file(void *)
{
    CHECK_OK(try_lock(open_named("second", O_RDWR), F_WRLCK, 0, 1));
    return wait_lock(open_file(), F_WRLCK, 0, 1);
}

/* As a process without the library would. */
static inline int kernel_lock(int fd, int type, off_t start, off_t length)
{
    struct flock lock = {.l_type = type, .l_start = start, .l_len = length};
    return error_of(syscall(SYS_fcntl, fd, F_SETLK, &lock));
}

static inline int try_request(void *argument)
{
    const struct request *request = argument;
    return try_lock(open_file(), request->type, request->start, request->length);
}

static inline int wait_request(void *argument)
{
    const struct request *request = argument;
    return wait_lock(open_file(), request->type, request->start, request->length);
}

static inline int kernel_request(void *argument)
{
    const struct request *request = argument;
    return kernel_lock(open_file(), request->type, request->start, request->length);
}

#define REQUEST(type, start, length) (&(struct request){type, start, length})
#define OTHER_TRIES(...) in_process(try_request, REQUEST(__VA_ARGS__))
#define OUTSIDER_TRIES(...) in_process(kernel_request, REQUEST(__VA_ARGS__))

/* Every lock in the file, lowest first, as the process's own open file description sees them:
 * "W0+5 R10+0". */
static inline const char *locks_seen_through(int fd)
{
    const char *text = "";
    for (off_t from = 0;;) {
        struct flock lowest = {.l_type = F_UNLCK};
        for (off_t length = 0;;) {
            struct flock probe = {.l_type = F_WRLCK, .l_start = from, .l_len = length};
            CHECK_SYS(fcntl(fd, F_OFD_GETLK, &probe));
            if (probe.l_type == F_UNLCK)
                break;
            lowest = probe;
            length = probe.l_start - from;
            if (length <= 0)
                break;
        }
        if (lowest.l_type == F_UNLCK)
            return text;
        text = formatted("%s%s%c%ld+%ld", text, *text ? " " : "", lowest.l_type == F_WRLCK ? 'W' : 'R',
                         lowest.l_start, lowest.l_len);
        if (lowest.l_len == 0)
            return text;
        from = lowest.l_start + lowest.l_len;
    }
}

/* A process that takes a lock and keeps it until it is told to let go, or killed. */
struct holder {
    struct request request;
    int (*take)(int fd, int type, off_t start, off_t length);
    int holds;
    int told;
    struct task *task;
};

enum { UNLOCK_AND_END = 1, CLOSE_AND_STAY, UNLOCK_AND_STAY };

static inline int hold(void *argument)
{
    struct holder *holder = argument;
    int fd = open_file();
    CHECK_OK(holder->take(fd, holder->request.type, holder->request.start, holder->request.length));
    STORE(holder->holds, 1);
    while (!LOAD(holder->told))
        sleep_ms(1);
    if (holder->told == CLOSE_AND_STAY)
        CHECK_SYS(close(fd));
    else
        CHECK_OK(holder->take(fd, F_UNLCK, 0, 0));
    STORE(holder->holds, 0);
    while (holder->told != UNLOCK_AND_END)
        pause();
    return 0;
}

static inline struct holder *start_taker(int (*take)(int, int, off_t, off_t), int type, off_t start,
                                         off_t length)
{
    struct holder *holder = SHARED(struct holder);
    *holder = (struct holder){.request = {type, start, length}, .take = take};
    struct task *task = start_process(hold, holder);
    holder->task = task;
    return holder;
}

static inline struct holder *start_holder(int (*take)(int, int, off_t, off_t), int type, off_t start,
                                          off_t length)
{
    struct holder *holder = start_taker(take, type, start, length);
    WAIT_UNTIL(LOAD(holder->holds));
    return holder;
}

static inline void release(struct holder *holder)
{
    STORE(holder->told, UNLOCK_AND_END);
    CHECK_EQ(finish(holder->task), 0);
}

/* Lowers the limit on descriptors, the hard one too unless `soft` is 0, and opens all that it allows. */
static inline void use_up_descriptors(rlim_t soft)
{
    CHECK_SYS(setrlimit(RLIMIT_NOFILE, &(struct rlimit){soft, soft == 0 ? 64 : soft}));
    while (open("/dev/null", O_RDONLY) >= 0)
        continue;
    CHECK_EQ(errno, EMFILE);
}

static inline int lock_and_exec_sleep(void *)
{
    CHECK_OK(try_lock(open_file(), F_WRLCK, 0, 1));
    return execle("/bin/sleep", "sleep", "60", NULL, (char *[]){NULL});
}

/* It holds byte 0 in a table that it no longer has mapped. */
static inline struct task *start_holder_without_the_library(void)
{
    struct task *holder = start_process(lock_and_exec_sleep, NULL);
    WAIT_UNTIL(runs_program(holder->id, "sleep"));
    return holder;
}

/* The path of the table of a file in the case's directory, or NULL. */
static inline const char *table_of(const char *name)
{
    struct stat status;
    glob_t found;
    CHECK_SYS(stat(case_path(name), &status));
    if (glob(formatted("/dev/shm/rsync-locks.%lu.%lu.*", status.st_dev, status.st_ino), 0, NULL, &found))
        return NULL;
    /* An earlier file with this inode number may have left a table behind. */
    const char *table = NULL;
    for (size_t i = 0; i < found.gl_pathc; i++) {
        char path[256] = "";
        int fd = open(found.gl_pathv[i], O_RDONLY);
        if (pread(fd, path, sizeof path - 1, TABLE_PATH) > 0 && strstr(path, case_directory()) == path)
            table = formatted("%s", found.gl_pathv[i]);
        close(fd);
    }
    globfree(&found);
    return table;
}

/* Gives the case an empty /dev/shm that no other case sees. */
static inline void use_private_shared_memory(void)
{
    if (unshare(CLONE_NEWNS) != 0 || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) != 0)
        skip_case("needs a mount namespace");
    CHECK_SYS(mount("tables", "/dev/shm", "tmpfs", 0, NULL));
}

static inline int open_table(void)
{
    const char *table = table_of("file");
    CHECK(table != NULL);
    int fd = open(table, O_RDWR);
    CHECK_SYS(fd);
    return fd;
}

static inline int queue_length(void)
{
    int fd = open_table();
    int length = 0;
    uint64_t cells[64][8];
    CHECK_EQ(pread(fd, cells, sizeof cells, TABLE_WAITERS), sizeof cells);
    for (size_t slot = 0; slot < COUNT_OF(cells); slot++)
        length += cells[slot][2] != 0;
    close(fd);
    return length;
}

/* Until the task waits, as the `position`th in the queue if there is one. */
static inline void wait_until_queued(const struct task *task, int position)
{
    if (table_of("file") != NULL)
        WAIT_UNTIL(queue_length() == position);
    wait_until_blocked(task);
}

static inline struct task *start_queued(int position, int (*body)(void *), void *argument)
{
    struct task *process = start_process(body, argument);
    wait_until_queued(process, position);
    return process;
}

/* Killed processes leave their tables to the next user of the library, and there may be none. */
__attribute__((destructor)) static void remove_tables_of_ended_cases(void)
{
    glob_t found;
    if (on_library() || glob("/dev/shm/rsync-locks.*", 0, NULL, &found) != 0)
        return;
    for (size_t i = 0; i < found.gl_pathc; i++) {
        char path[256] = "";
        int fd = open(found.gl_pathv[i], O_RDONLY);
        char *directory = pread(fd, path, sizeof path - 1, TABLE_PATH) > 0 ? strstr(path, "/rsync-test-") : NULL;
        if (directory != NULL) {
            *strchrnul(directory + 1, '/') = '\0';
            if (access(path, F_OK) != 0)
                unlink(found.gl_pathv[i]);
        }
        close(fd);
    }
    globfree(&found);
}

#endif
