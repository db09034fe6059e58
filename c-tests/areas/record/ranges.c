/* What a request means, on both engines. */
#include "records.h"

TEST_EACH(the_setting_picks_the_engine, engines, ON_EACH_ENGINE)
{
    CHECK_OK(try_lock(open_file(), F_WRLCK, 0, 1));
    CHECK_EQ(table_of("file") != NULL, variant != engines);
}

TEST_EACH(ranges_split_merge_upgrade_and_downgrade, engines, ON_EACH_ENGINE)
{
    int fd = open_locked(F_WRLCK, 10, 10);
    CHECK_OK(try_lock(fd, F_WRLCK, 20, 10));
    CHECK_STR(locks_seen_through(fd), "W10+20");
    CHECK_OK(try_lock(fd, F_RDLCK, 15, 5));
    CHECK_STR(locks_seen_through(fd), "W10+5 R15+5 W20+10");
    CHECK_OK(try_lock(fd, F_UNLCK, 17, 5));
    CHECK_STR(locks_seen_through(fd), "W10+5 R15+2 W22+8");
    CHECK_OK(try_lock(fd, F_RDLCK, 25, 0));
    CHECK_STR(locks_seen_through(fd), "W10+5 R15+2 W22+3 R25+0");
    CHECK_OK(try_lock(fd, F_WRLCK, 25, -10));
    CHECK_STR(locks_seen_through(fd), "W10+15 R25+0");
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 0));
    CHECK_STR(locks_seen_through(fd), "");
}

TEST_EACH(readers_share_and_writers_exclude, engines, ON_EACH_ENGINE)
{
    int fd = open_locked(F_RDLCK, 0, 10);
    CHECK_OK(try_lock(fd, F_WRLCK, 10, 10));
    CHECK_OK(OTHER_TRIES(F_RDLCK, 0, 10));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 9, 1), EAGAIN);
    CHECK_ERROR(OTHER_TRIES(F_RDLCK, 19, 1), EAGAIN);
    CHECK_OK(OTHER_TRIES(F_WRLCK, 20, 0));
}

TEST_EACH(a_query_names_the_holder_or_changes_only_the_type, engines, ON_EACH_ENGINE)
{
    struct holder *holder = start_holder(try_lock, F_RDLCK, 5, 3);
    int fd = open_named("file", O_RDONLY);
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_END, .l_pid = 77};
    CHECK_SYS(fcntl(fd, F_GETLK, &lock));
    CHECK(lock.l_type == F_RDLCK && lock.l_whence == SEEK_SET && lock.l_start == 5 && lock.l_len == 3);
    CHECK_EQ(lock.l_pid, holder->task->id);
    lock = (struct flock){.l_type = F_RDLCK, .l_whence = SEEK_CUR, .l_start = 9, .l_len = -9, .l_pid = 77};
    CHECK_SYS(fcntl(fd, F_GETLK, &lock));
    CHECK(lock.l_type == F_UNLCK && lock.l_whence == SEEK_CUR && lock.l_len == -9 && lock.l_pid == 77);
}

TEST_EACH(every_origin, engines, ON_EACH_ENGINE)
{
    int fd = open_file();
    CHECK_SYS(ftruncate(fd, 100));
    CHECK_SYS(lseek(fd, 40, SEEK_SET));
    CHECK_SYS(fcntl(fd, F_SETLK, &(struct flock){F_WRLCK, SEEK_CUR, -5, 2, 0}));
    CHECK_SYS(fcntl(fd, F_SETLK, &(struct flock){F_RDLCK, SEEK_END, -10, -3, 0}));
    CHECK_SYS(fcntl(fd, F_SETLK, &(struct flock){F_WRLCK, SEEK_SET, INT64_MAX, 1, 0}));
    CHECK_STR(locks_seen_through(fd), "W35+2 R87+3 W9223372036854775807+0");
}

TEST_EACH(bad_requests_change_nothing, engines, ON_EACH_ENGINE)
{
    int fd = open_file();
    int reader = open_named("file", O_RDONLY);
    int writer = open_named("file", O_WRONLY);
    CHECK_SYS(ftruncate(fd, 100));
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 1));
    CHECK_ERROR(try_lock(fd, F_WRLCK, -1, 1), EINVAL);
    CHECK_ERROR(try_lock(fd, F_WRLCK, 5, -6), EINVAL);
    CHECK_ERROR(try_lock(fd, F_WRLCK, 5, INT64_MIN), EINVAL);
    CHECK_ERROR(try_lock(fd, F_WRLCK, 2, INT64_MAX), EOVERFLOW);
    CHECK_ERROR(try_lock(fd, 99, 0, 1), EINVAL);
    CHECK_ERROR(control(fd, F_GETLK, F_UNLCK, 0, 1), EINVAL);
    CHECK_ERRNO(fcntl(fd, F_SETLK, &(struct flock){F_WRLCK, SEEK_END, INT64_MAX, 1, 0}), EOVERFLOW);
    CHECK_ERRNO(fcntl(fd, F_SETLK, &(struct flock){F_WRLCK, 3, 0, 1, 0}), EINVAL);
    CHECK_ERRNO(fcntl(fd, F_OFD_SETLK, &(struct flock){F_WRLCK, SEEK_SET, 9, 1, 1}), EINVAL);
    CHECK_ERROR(try_lock(reader, F_WRLCK, 5, 1), EBADF);
    CHECK_ERROR(try_lock(writer, F_RDLCK, 5, 1), EBADF);
    CHECK_ERROR(try_lock(-1, F_RDLCK, 5, 1), EBADF);
    CHECK_ERROR(try_lock(open(case_path("file"), O_PATH), F_RDLCK, 5, 1), EBADF);
    CHECK_STR(locks_seen_through(fd), "W0+1");
}

TEST_EACH(a_write_only_descriptor_locks, engines, ON_EACH_ENGINE)
{
    int fd = open_named("file", O_WRONLY);
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 5));
    CHECK_OK(control(fd, F_OFD_SETLK, F_WRLCK, 10, 5));
    CHECK_ERROR(OTHER_TRIES(F_RDLCK, 4, 1), EAGAIN);
    CHECK_ERROR(OTHER_TRIES(F_RDLCK, 14, 1), EAGAIN);
    CHECK_OK(OTHER_TRIES(F_WRLCK, 5, 5));
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, 4, 1), EAGAIN);
    CHECK_SYS(close(dup(fd)));
    CHECK_OK(OTHER_TRIES(F_WRLCK, 0, 5));
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, 14, 1), EAGAIN);
    CHECK_SYS(close(fd));
    CHECK_OK(OTHER_TRIES(F_WRLCK, 0, 0));
}

TEST_EACH(lockf_works_from_the_position, engines, ON_EACH_ENGINE)
{
    start_holder(try_lock, F_WRLCK, 50, 1);
    int fd = open_file();
    CHECK_SYS(lseek(fd, 20, SEEK_SET));
    CHECK_SYS(lockf(fd, F_LOCK, 10));
    CHECK_SYS(lockf(fd, F_TLOCK, -5));
    CHECK_SYS(lockf(fd, F_ULOCK, 2));
    CHECK_SYS(lockf(fd, F_TEST, 30));
    CHECK_ERRNO(lockf(fd, F_TEST, 31), EACCES);
    CHECK_ERRNO(lockf(fd, F_TLOCK, 0), EAGAIN);
    CHECK_ERRNO(lockf(fd, 99, 1), EINVAL);
    CHECK_STR(locks_seen_through(fd), "W15+5 W22+8 W50+1");
}
