/* Closing any descriptor of a file drops the process's record locks on it. */
#include "../record/records.h"

enum { PROCESS_BYTE = 0, DESCRIPTION_BYTE = 1 };

static int report_if_locked(void *byte)
{
    struct flock range = {.l_type = F_WRLCK, .l_start = (intptr_t)byte, .l_len = 1};
    CHECK_SYS(fcntl(open_file(), F_GETLK, &range));
    return range.l_type != F_UNLCK;
}

static bool is_locked(intptr_t byte)
{
    return in_process(report_if_locked, (void *)byte);
}

static void lock_both_ways(void)
{
    CHECK_OK(control(open_locked(F_WRLCK, PROCESS_BYTE, 1), F_OFD_SETLK, F_WRLCK, DESCRIPTION_BYTE, 1));
}

TEST(closing_a_second_descriptor_spares_only_description_locks)
{
    lock_both_ways();
    CHECK(is_locked(PROCESS_BYTE));
    CHECK_SYS(close(open_file()));
    CHECK(!is_locked(PROCESS_BYTE));
    CHECK(is_locked(DESCRIPTION_BYTE));
}

TEST(lock_calls_drop_nothing_by_themselves)
{
    lock_both_ways();
    int second = open_file();
    CHECK_OK(control(second, F_OFD_SETLKW, F_WRLCK, 100, 1));
    CHECK_OK(control(second, F_GETLK, F_WRLCK, 100, 1));
    CHECK_SYS(lseek(second, 200, SEEK_SET));
    CHECK_SYS(lockf(second, F_LOCK, 1));
    CHECK_SYS(lockf(second, F_ULOCK, 1));
    CHECK(is_locked(PROCESS_BYTE));
    CHECK(is_locked(DESCRIPTION_BYTE));
}
