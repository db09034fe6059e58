/* The deadlock search beside tables that belong to other users. The ids belong to nobody. */
#include "records.h"

#include <sys/file.h>

enum { STRANGER = 61004, STATE = TABLE_STATE / 32, OWNERS = TABLE_OWNERS / 32, WAITERS = TABLE_WAITERS / 32 };

typedef uint64_t cell[4];

static void put(cell *table, uint64_t number, uint64_t a, uint64_t b, uint64_t c)
{
    memcpy(table[number], (cell){a, b, c, seal_of(number, a, b, c)}, sizeof(cell));
}

static void give_sign_of_life(cell *table, pid_t waiter)
{
    put(table, WAITERS + 1, pair(1, 1), pair(waiter, waiter), (uint32_t)(now_ns() / 1000000));
}

/* A table of no file, which says that `waiter` waits for a byte that `holder` has. */
static cell *make_up_table(int id, uid_t user, pid_t holder, pid_t waiter)
{
    struct stat namespace;
    CHECK_SYS(stat("/proc/self/ns/pid", &namespace));
    int fd = open(formatted("/dev/shm/rsync-locks.0.0.%lu.%d", namespace.st_ino, id), O_RDWR | O_CREAT, 0666);
    CHECK_SYS(ftruncate(fd, TABLE_NODES + 4096));
    CHECK_SYS(fchown(fd, user, user));
    CHECK_SYS(flock(fd, LOCK_SH));
    cell *table = mmap(NULL, TABLE_NODES, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK_SYS(close(fd));
    memcpy(table, "rsyncRLT\1", 9);
    table[STATE + 1][0] = pair(0, 0x9e3779b1);
    put(table, STATE, 0, pair(128, 2), pair(2, 1));
    put(table, OWNERS, pair(holder, holder), pair(0, 1), 0);
    put(table, OWNERS + 1, 1UL << 63, 1UL << 63, 0);
    put(table, OWNERS + 2, pair(waiter, waiter), pair(1, 1), 0);
    put(table, OWNERS + 3, 0, 0, 0);
    put(table, WAITERS, 0, 0, 1);
    give_sign_of_life(table, waiter);
    return table;
}

static int wait_when_told(void *told)
{
    WAIT_UNTIL(LOAD(*(int *)told));
    return wait_lock(open_file(), F_WRLCK, 0, 1);
}

static const struct {
    const char *name;
    uid_t user;
    int limit_ms;
    int outcome;
} authors[] = {{"root_is_believed", 0, 20000, EDEADLK}, {"a_stranger_is_not", STRANGER, 700, 0}};

TEST_EACH(a_wait_that_the_kernel_does_not_confirm, authors, ON_TABLE)
{
    require_root();
    use_private_shared_memory();
    int *told = SHARED(int);
    struct holder *holder = start_holder(try_lock, F_WRLCK, 0, 1);
    struct task *waiter = start_process(wait_when_told, told);
    cell *table = make_up_table(1, variant->user, waiter->id, holder->task->id);
    STORE(*told, 1);
    for (int64_t start = now_ns(); !is_finished(waiter) && ms_since(start) < variant->limit_ms; sleep_ms(2))
        give_sign_of_life(table, holder->task->id);
    release(holder);
    CHECK_ERROR(finish(waiter), variant->outcome);
}

/* `fd` holds the first byte of the file. */
static void check_cycle(int fd)
{
    struct task *other = start_queued(1, hold_second_and_want_file, NULL);
    CHECK_ERROR(wait_lock(open_named("second", O_RDWR), F_WRLCK, 0, 1), EDEADLK);
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    CHECK_OK(finish(other));
}

TEST(a_real_cycle_through_a_strangers_table_is_found, ON_TABLE)
{
    require_root();
    int fd = open_file();
    CHECK_SYS(fchown(fd, STRANGER, STRANGER));
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 1));
    check_cycle(fd);
}

/* Each guard is waited for during a tenth of a second. For all of them that would pass the time limit. */
TEST(stalled_tables_of_strangers_hold_the_search_up_only_briefly, ON_TABLE, time_limit(20))
{
    require_root();
    use_private_shared_memory();
    uint32_t stalled = start_holder(kernel_lock, F_RDLCK, 9, 1)->task->id;
    for (int id = 0; id < 300; id++)
        memcpy((char *)make_up_table(id, STRANGER, stalled, stalled) + TABLE_LATCH, &stalled, sizeof stalled);
    check_cycle(open_locked(F_WRLCK, 0, 1));
}
