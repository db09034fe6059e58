/* Whose a lock is and when it goes, on both engines. */
#include "records.h"

static void check_that_it_drops_locks(int (*closing)(int other))
{
    int fd = open_locked(F_WRLCK, 0, 1);
    CHECK_OK(control(fd, F_OFD_SETLK, F_WRLCK, 1, 1));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), EAGAIN);
    CHECK_SYS(closing(open_named("file", O_RDONLY)));
    CHECK_OK(try_lock(fd, F_WRLCK, 2, 1));
    CHECK_OK(OTHER_TRIES(F_WRLCK, 0, 1));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 1, 1), EAGAIN);
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 2, 1), EAGAIN);
    CHECK_SYS(close(fd));
    CHECK_OK(OTHER_TRIES(F_WRLCK, 0, 0));
}

static int close_as_stream(int fd)
{
    return fclose(fdopen(fd, "r"));
}

static int replace(int fd)
{
    return dup2(STDERR_FILENO, fd);
}

TEST_EACH(any_close_drops_the_locks_of_the_process, engines, ON_EACH_ENGINE)
{
    check_that_it_drops_locks(close);
    check_that_it_drops_locks(close_as_stream);
    check_that_it_drops_locks(replace);
}

TEST_EACH(a_reused_descriptor_number_is_another_file, engines, ON_EACH_ENGINE)
{
    int fd = open_locked(F_WRLCK, 0, 1);
    CHECK_SYS(dup2(open_named("second", O_RDWR), fd));
    CHECK_OK(try_lock(fd, F_WRLCK, 5, 1));
    CHECK_STR(locks_seen_through(fd), "W5+1");
    CHECK_OK(OTHER_TRIES(F_WRLCK, 0, 0));
    CHECK_SYS(dup2(open_named("second", O_RDONLY), fd));
    CHECK_ERROR(try_lock(fd, F_WRLCK, 5, 1), EBADF);
}

TEST_EACH(locks_go_with_the_process, engines, ON_EACH_ENGINE)
{
    int fd = open_file();
    CHECK_OK(OTHER_TRIES(F_WRLCK, 0, 0));
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 1));
    struct holder *holder = start_holder(try_lock, F_WRLCK, 1, 1);
    CHECK_ERROR(try_lock(fd, F_WRLCK, 1, 1), EAGAIN);
    kill_process(holder->task);
    CHECK_STR(locks_seen_through(fd), "W0+1");
    CHECK_OK(try_lock(fd, F_WRLCK, 1, 1));
}

TEST_EACH(a_waiter_outlives_a_kill_or_a_close, engines, ON_EACH_ENGINE)
{
    struct holder *killed = start_holder(try_lock, F_RDLCK, 0, 1);
    struct holder *closing = start_holder(try_lock, F_RDLCK, 0, 1);
    struct task *waiter = start_queued(1, wait_request, REQUEST(F_WRLCK, 0, 1));
    kill_process(killed->task);
    wait_until_queued(waiter, 1);
    STORE(closing->told, CLOSE_AND_STAY);
    CHECK_OK(finish(waiter));
}

static int act_as_child(void *argument)
{
    int fd = *(int *)argument;
    CHECK_ERROR(try_lock(fd, F_WRLCK, 0, 1), EAGAIN);
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 0));
    CHECK_OK(control(fd, F_OFD_SETLK, F_UNLCK, 10, 1));
    return control(fd, F_OFD_SETLK, F_WRLCK, 11, 2);
}

TEST_EACH(a_child_shares_descriptions_but_not_process_locks, engines, ON_EACH_ENGINE)
{
    int fd = open_file();
    int observer = open_file();
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 1));
    CHECK_OK(control(fd, F_OFD_SETLK, F_WRLCK, 10, 2));
    CHECK_OK(in_process(act_as_child, &fd));
    CHECK_STR(locks_seen_through(observer), "W0+1 W11+2");
    pid_t child = _Fork();
    if (child == 0)
        _exit(try_lock(fd, F_WRLCK, 0, 1));
    CHECK_EQ(wait_status(child), W_EXITCODE(EAGAIN, 0));
}

TEST_EACH(descriptions_exclude_each_other_until_their_last_close, engines, ON_EACH_ENGINE)
{
    int first = open_file();
    int second = open_file();
    int copy = dup(first);
    CHECK_OK(control(first, F_OFD_SETLK, F_WRLCK, 0, 1));
    CHECK_OK(control(copy, F_OFD_SETLK, F_WRLCK, 0, 2));
    CHECK_ERROR(try_lock(first, F_WRLCK, 0, 1), EAGAIN);
    CHECK_SYS(close(first));
    CHECK_ERROR(control(second, F_OFD_SETLK, F_RDLCK, 0, 1), EAGAIN);
    struct flock lock = {.l_type = F_RDLCK};
    CHECK_SYS(fcntl(second, F_GETLK, &lock));
    CHECK(lock.l_pid == -1 && lock.l_len == 2);
    CHECK_SYS(close(copy));
    CHECK_OK(control(second, F_OFD_SETLK, F_WRLCK, 0, 1));
}

static int query_whole_file(void *)
{
    struct flock lock = {.l_type = F_WRLCK};
    CHECK_SYS(fcntl(open_file(), F_GETLK, &lock));
    return lock.l_type;
}

TEST_EACH(a_closed_write_only_description_leaves_nothing_to_see, engines, ON_EACH_ENGINE)
{
    int fd = open_named("file", O_WRONLY);
    CHECK_OK(control(fd, F_OFD_SETLK, F_WRLCK, 0, 1));
    CHECK_SYS(close(fd));
    CHECK_EQ(in_process(query_whole_file, NULL), F_UNLCK);
}

TEST_EACH(a_closed_standard_descriptor_stays_free, engines, ON_EACH_ENGINE)
{
    int fd = open_named("file", O_WRONLY);
    CHECK_SYS(close(STDIN_FILENO));
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 1));
    CHECK_EQ(open("/dev/null", O_RDONLY), STDIN_FILENO);
}

ROLE(after_exec)
{
    int fd = atoi(argument);
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), EAGAIN);
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, 0, 1), EAGAIN);
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    CHECK_OK(control(fd, F_OFD_SETLK, F_UNLCK, 10, 1));
    CHECK_STR(locks_seen_through(open_file()), "W1+1 W11+1");
    return 0;
}

static int lock_and_exec(void *flags)
{
    int fd = open_named("file", *(int *)flags);
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 2));
    CHECK_OK(control(fd, F_OFD_SETLK, F_WRLCK, 10, 2));
    exec_role("after_exec", formatted("%d", fd), SAME_AS_CASE);
}

TEST_EACH(locks_survive_exec, engines, ON_EACH_ENGINE)
{
    CHECK_OK(in_process(lock_and_exec, &(int){O_RDWR}));
    CHECK_OK(in_process(lock_and_exec, &(int){O_WRONLY}));
}

static int lock_byte(void *fd)
{
    return try_lock(*(int *)fd, F_WRLCK, 0, 1);
}

TEST_EACH(threads_share_the_locks_of_the_process, engines, ON_EACH_ENGINE)
{
    int fd = open_file();
    CHECK_OK(in_thread(lock_byte, &fd));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), EAGAIN);
    CHECK_OK(try_lock(open_file(), F_UNLCK, 0, 1));
    CHECK_OK(OTHER_TRIES(F_WRLCK, 0, 1));
}

static int try_by_name(void *name)
{
    return try_lock(open_named(name, O_RDWR), F_WRLCK, 0, 1);
}

TEST_EACH(every_name_reaches_the_same_locks, engines, ON_EACH_ENGINE)
{
    CHECK_OK(try_lock(open_file(), F_RDLCK, 0, 1));
    CHECK_SYS(link(case_path("file"), case_path("hard")));
    CHECK_SYS(symlink("file", case_path("soft")));
    CHECK_ERROR(in_process(try_by_name, "hard"), EAGAIN);
    CHECK_ERROR(in_process(try_by_name, "soft"), EAGAIN);
    CHECK_SYS(rename(case_path("file"), case_path("moved")));
    CHECK_ERROR(in_process(try_by_name, "moved"), EAGAIN);
    CHECK_OK(in_process(try_by_name, "file"));
}

TEST_EACH(a_new_file_inherits_nothing, engines, ON_EACH_ENGINE)
{
    for (int round = 0; round < 10; round++) {
        int fd = open_file();
        CHECK_STR(locks_seen_through(fd), "");
        CHECK_OK(try_lock(fd, F_WRLCK, round, 1));
        kill_process(start_holder(try_lock, F_WRLCK, 100, 0)->task);
        CHECK_SYS(unlink(case_path("file")));
        CHECK_SYS(close(fd));
    }
}

TEST_EACH(an_unlock_among_many_owners_refuses_a_path_descriptor, engines, ON_EACH_ENGINE)
{
    for (int i = 0; i < 36; i++)
        start_holder(try_lock, F_RDLCK, 100, 1);
    int path = open(case_path("file"), O_PATH);
    int fd = open_locked(F_WRLCK, 0, 1);
    CHECK_OK(try_lock(fd, F_WRLCK, 1, 1));
    CHECK_SYS(dup2(path, fd));
    CHECK_ERROR(try_lock(fd, F_UNLCK, 0, 1), EBADF);
}

/* Among many owners an unlock checks the file, and not the token. */
TEST_EACH(an_unlock_in_a_crowd_reaches_the_right_locks, engines, ON_EACH_ENGINE)
{
    struct holder *crowd[36];
    for (size_t i = 0; i < COUNT_OF(crowd); i++)
        crowd[i] = start_holder(try_lock, F_RDLCK, 100, 1);
    int other = open_named("second", O_RDWR);
    int fd = open_file();
    CHECK_OK(try_lock(other, F_WRLCK, 0, 2));
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 1));
    CHECK_OK(try_lock(fd, F_WRLCK, 1, 1));
    CHECK_OK(try_lock(fd, F_UNLCK, 1, 1));
    CHECK_STR(locks_seen_through(open_file()), "W0+1 R100+1");

    int replaced = open_file();
    CHECK_OK(try_lock(replaced, F_WRLCK, 0, 1));
    CHECK_OK(try_lock(replaced, F_WRLCK, 0, 1));
    CHECK_SYS(dup2(other, replaced));
    CHECK_OK(try_lock(replaced, F_UNLCK, 0, 1));
    CHECK_STR(locks_seen_through(other), "W1+1");

    /* The table of `fd` is abandoned with its dead owners, and the file gets another. */
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 1));
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 1));
    for (size_t i = 0; i < COUNT_OF(crowd); i++)
        kill_process(crowd[i]->task);
    CHECK_SYS(close(open_file()));
    CHECK_OK(try_lock(open_file(), F_WRLCK, 0, 1));
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    CHECK_OK(OTHER_TRIES(F_WRLCK, 0, 1));
}
