/* Closing any descriptor of a file drops the process's record locks on it. */
#include "test.h"

enum { PROCESS_BYTE = 0, DESCRIPTION_BYTE = 1 };

static struct flock write_lock_on(off_t byte)
{
    return (struct flock){.l_type = F_WRLCK, .l_start = byte, .l_len = 1};
}

static int open_records(void)
{
    int file = open(case_path("records"), O_RDWR | O_CREAT, 0600);
    CHECK_SYS(file);
    return file;
}

static int report_if_locked(void *byte)
{
    struct flock range = write_lock_on((intptr_t)byte);
    CHECK_SYS(fcntl(open_records(), F_GETLK, &range));
    return range.l_type != F_UNLCK;
}

static bool is_locked(intptr_t byte)
{
    return in_process(report_if_locked, (void *)byte);
}

static int lock_both_ways(void)
{
    int file = open_records();
    struct flock for_process = write_lock_on(PROCESS_BYTE);
    struct flock for_description = write_lock_on(DESCRIPTION_BYTE);
    CHECK_SYS(fcntl(file, F_SETLK, &for_process));
    CHECK_SYS(fcntl(file, F_OFD_SETLK, &for_description));
    return file;
}

TEST(closing_a_second_descriptor_spares_only_description_locks)
{
    lock_both_ways();
    CHECK(is_locked(PROCESS_BYTE));
    CHECK_SYS(close(open_records()));
    CHECK(!is_locked(PROCESS_BYTE));
    CHECK(is_locked(DESCRIPTION_BYTE));
}

TEST(lock_calls_drop_nothing_by_themselves)
{
    lock_both_ways();
    int second = open_records();
    struct flock elsewhere = write_lock_on(100);
    CHECK_SYS(fcntl(second, F_OFD_SETLKW, &elsewhere));
    CHECK_SYS(fcntl(second, F_GETLK, &elsewhere));
    CHECK_SYS(lseek(second, 200, SEEK_SET));
    CHECK_SYS(lockf(second, F_LOCK, 1));
    CHECK_SYS(lockf(second, F_ULOCK, 1));
    CHECK(is_locked(PROCESS_BYTE));
    CHECK(is_locked(DESCRIPTION_BYTE));
}
