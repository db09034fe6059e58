/* The rsync_record_* calls. */
#include "records.h"

#include <dirent.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

static int count_descriptors(void)
{
    struct dirent **entries;
    return scandir("/proc/self/fd", &entries, NULL, NULL);
}

TEST(handles_exclude_each_other_and_report_conflicts)
{
    rsync_record_t *first = open_handle();
    rsync_record_t *second = open_handle();
    struct flock conflict;
    CHECK_OK(rsync_record_lock(first, F_WRLCK, 10, 10));
    CHECK_OK(rsync_record_lock(first, F_RDLCK, 20, -5));
    CHECK_ERROR(rsync_record_trylock(second, F_RDLCK, 14, 1), EBUSY);
    CHECK_OK(rsync_record_trylock(second, F_RDLCK, 15, 0));
    CHECK_OK(rsync_record_query(second, F_WRLCK, 15, 0, &conflict));
    CHECK(conflict.l_type == F_RDLCK && conflict.l_start == 15 && conflict.l_len == 5);
    CHECK_EQ(conflict.l_pid, getpid());
    CHECK_OK(rsync_record_unlock(first, 15, 0));
    CHECK_OK(rsync_record_query(second, F_WRLCK, 15, 0, &conflict));
    CHECK_EQ(conflict.l_type, F_UNLCK);
    CHECK_OK(rsync_record_close(first));
    CHECK_OK(rsync_record_trylock(second, F_WRLCK, 0, 0));
    CHECK_OK(rsync_record_close(second));
    CHECK(table_of("file") == NULL);
}

TEST(bad_arguments)
{
    rsync_record_t *handle = open_handle();
    rsync_record_t *other;
    struct timespec bad = {.tv_nsec = -1};
    errno = EXDEV;
    CHECK_ERROR(rsync_record_open("/", O_RDWR, NULL), EINVAL);
    CHECK_ERROR(rsync_record_open(NULL, O_RDWR, &other), EINVAL);
    CHECK_ERROR(rsync_record_open("/", O_RDONLY, &other), EINVAL);
    CHECK_ERROR(rsync_record_open(case_path("file"), O_RDWR | O_CREAT, &other), EINVAL);
    CHECK_ERROR(rsync_record_open(case_path("none"), O_RDWR, &other), ENOENT);
    CHECK_ERROR(rsync_record_lock(NULL, F_WRLCK, 0, 1), EINVAL);
    CHECK_ERROR(rsync_record_lock(handle, F_UNLCK, 0, 1), EINVAL);
    CHECK_ERROR(rsync_record_lock(handle, F_WRLCK, -1, 1), EINVAL);
    CHECK_ERROR(rsync_record_unlock(handle, 2, INT64_MAX), EOVERFLOW);
    CHECK_ERROR(rsync_record_query(handle, F_WRLCK, 0, 1, NULL), EINVAL);
    CHECK_ERROR(rsync_record_clocklock(handle, F_WRLCK, 0, 1, CLOCK_MONOTONIC, &bad), EINVAL);
    CHECK_ERROR(rsync_record_clocklock(handle, F_WRLCK, 0, 1, CLOCK_MONOTONIC, NULL), EINVAL);
    CHECK_ERROR(rsync_record_close(NULL), EINVAL);
    CHECK_OK(rsync_record_open(case_path("file"), O_RDONLY, &other));
    CHECK_ERROR(rsync_record_lock(other, F_WRLCK, 0, 1), EBADF);
    CHECK_OK(rsync_record_lock(other, F_RDLCK, 0, 1));
    CHECK_EQ(errno, EXDEV);
}

TEST(flags_of_open_that_change_nothing_are_accepted)
{
    static const int harmless[] = {O_CLOEXEC, O_NOCTTY, O_NONBLOCK, O_APPEND, O_SYNC, O_NOATIME, O_NOFOLLOW};
    static const int refused[] = {O_WRONLY, O_CREAT, O_TRUNC, O_EXCL, O_DIRECTORY, O_PATH, O_TMPFILE, 1 << 30};
    rsync_record_t *handle;
    int fd = open_file();
    for (size_t i = 0; i < COUNT_OF(harmless); i++) {
        CHECK_OK(rsync_record_open(case_path("file"), O_RDWR | harmless[i], &handle));
        CHECK_OK(rsync_record_trylock(handle, F_WRLCK, i, 1));
        CHECK_OK(rsync_record_open(case_path("file"), O_RDONLY | harmless[i], &handle));
        CHECK_ERROR(rsync_record_trylock(handle, F_WRLCK, 100, 1), EBADF);
        CHECK_ERROR(rsync_record_trylock(handle, F_RDLCK, i, 1), EBUSY);
    }
    CHECK_OK(rsync_record_open(case_path("file"), fcntl(fd, F_GETFL), &handle));
    for (size_t i = 0; i < COUNT_OF(refused); i++)
        CHECK_ERROR(rsync_record_open(case_path("file"), O_RDWR | refused[i], &handle), EINVAL);
    CHECK_SYS(symlink("file", case_path("link")));
    CHECK_ERROR(rsync_record_open(case_path("link"), O_RDWR | O_NOFOLLOW, &handle), ELOOP);
    CHECK_OK(rsync_record_open(case_path("link"), O_RDWR, &handle));
}

TEST(a_deadline_ends_a_wait_on_either_clock)
{
    static const clockid_t clocks[] = {CLOCK_REALTIME, CLOCK_MONOTONIC};
    rsync_record_t *holder = open_handle();
    rsync_record_t *waiter = open_handle();
    CHECK_OK(rsync_record_lock(holder, F_WRLCK, 0, 1));
    for (size_t i = 0; i < COUNT_OF(clocks); i++) {
        struct timespec deadline = in_ms(clocks[i], 40);
        CHECK_ERROR(rsync_record_clocklock(waiter, F_RDLCK, 0, 1, clocks[i], &deadline), ETIMEDOUT);
        CHECK(has_passed(clocks[i], deadline));
        CHECK_ERROR(rsync_record_clocklock(waiter, F_RDLCK, 0, 1, clocks[i], &deadline), ETIMEDOUT);
        CHECK_OK(rsync_record_clocklock(waiter, F_RDLCK, 1, 1, clocks[i], &deadline));
        CHECK_EQ(queue_length(), 0);
    }
}

static int count_under_lock(void *counter)
{
    rsync_record_t *handle = open_handle();
    for (int round = 0; round < 3000; round++) {
        CHECK_OK(rsync_record_lock(handle, F_WRLCK, round % 3, 3));
        int before = *(volatile int *)counter;
        if (round % 64 == 0)
            sched_yield();
        *(volatile int *)counter = before + 1;
        CHECK_OK(rsync_record_unlock(handle, 0, 0));
    }
    return rsync_record_close(handle);
}

TEST(threads_and_processes_exclude_each_other, time_limit(90))
{
    int *counter = SHARED(int);
    struct task *tasks[4];
    CHECK_OK(rsync_record_close(open_handle()));
    for (size_t i = 0; i < COUNT_OF(tasks); i++)
        tasks[i] = (i < 2 ? start_process : start_thread)(count_under_lock, counter);
    finish_all(tasks, COUNT_OF(tasks));
    CHECK_EQ(*counter, 12000);
}

static int lock_with_system_calls_forbidden(void *finished)
{
    rsync_record_t *handle = open_handle();
    struct flock conflict;
    int failures = 0;
    CHECK_SYS(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT));
    for (int byte = 0; byte < 1000; byte++) {
        failures += rsync_record_lock(handle, F_WRLCK, 1000 * byte, 10) != 0;
        failures += rsync_record_trylock(handle, F_RDLCK, 1000 * byte + 3, 1) != 0;
        failures += rsync_record_query(handle, F_WRLCK, 0, 0, &conflict) != 0;
        failures += rsync_record_unlock(handle, 1000 * byte, 10) != 0;
    }
    STORE(*(int *)finished, failures == 0);
    return syscall(SYS_exit, 0);
}

TEST(uncontended_calls_make_no_system_call)
{
    int *finished = SHARED(int);
    CHECK_SYS(waitpid(start_process(lock_with_system_calls_forbidden, finished)->id, NULL, 0));
    CHECK(*finished);
}

TEST(handles_and_fcntl_share_one_table, with_options(TABLE_OPTIONS))
{
    rsync_record_t *handle = open_handle();
    int fd = open_file();
    CHECK_OK(rsync_record_lock(handle, F_WRLCK, 0, 1));
    CHECK_OK(try_lock(fd, F_RDLCK, 1, 1));
    CHECK_ERROR(try_lock(fd, F_RDLCK, 0, 1), EAGAIN);
    CHECK_ERROR(rsync_record_trylock(handle, F_WRLCK, 1, 1), EBUSY);
    CHECK_SYS(close(fd));
    CHECK_ERROR(OTHER_TRIES(F_RDLCK, 0, 1), EAGAIN);
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, 0, 1), EAGAIN);
    CHECK_OK(rsync_record_trylock(handle, F_WRLCK, 1, 1));
}

TEST(a_handle_opens_beside_an_outsiders_write_lock)
{
    struct holder *outsider = start_holder(kernel_lock, F_WRLCK, 0, 0);
    rsync_record_t *handle = open_handle();
    struct flock conflict;
    struct timespec soon = in_ms(CLOCK_MONOTONIC, 5);
    CHECK_ERROR(rsync_record_trylock(handle, F_RDLCK, 0, 1), EBUSY);
    CHECK_ERROR(rsync_record_clocklock(handle, F_RDLCK, 0, 1, CLOCK_MONOTONIC, &soon), ETIMEDOUT);
    CHECK_OK(rsync_record_query(handle, F_RDLCK, 0, 1, &conflict));
    CHECK_EQ(conflict.l_pid, outsider->task->id);
    CHECK_OK(rsync_record_unlock(handle, 0, 0));
    STORE(outsider->told, UNLOCK_AND_STAY);
    CHECK_OK(rsync_record_lock(handle, F_WRLCK, 0, 1));
}

ROLE(check_lock_after_exec)
{
    return OTHER_TRIES(F_WRLCK, 0, 1);
}

static int lock_close_handles_and_exec(void *)
{
    int before = count_descriptors();
    CHECK_OK(rsync_record_close(open_handle()));
    CHECK_EQ(count_descriptors(), before);
    CHECK_OK(try_lock(open_file(), F_RDLCK, 0, 1));
    for (int round = 0; round < 20; round++)
        CHECK_OK(rsync_record_close(open_handle()));
    CHECK_EQ(count_descriptors(), before + 2);
    exec_role("check_lock_after_exec", NULL, LIBRARY);
}

TEST_EACH(closing_a_handle_drops_no_lock_of_the_process, engines, ON_EACH_ENGINE)
{
    CHECK_ERROR(in_process(lock_close_handles_and_exec, NULL), EAGAIN);
}

static int open_with_standard_descriptors_closed(void *)
{
    CHECK_SYS(close_range(STDIN_FILENO, STDERR_FILENO, 0));
    open_handle();
    return write(STDOUT_FILENO, "?", 1) + write(STDERR_FILENO, "?", 1);
}

TEST(stray_output_cannot_reach_the_file)
{
    CHECK_EQ(in_process(open_with_standard_descriptors_closed, NULL), -2);
}

TEST(locks_outlast_a_program_that_closes_every_descriptor, with_options(TABLE_OPTIONS))
{
    rsync_record_t *handle = open_handle();
    CHECK_OK(rsync_record_lock(handle, F_WRLCK, 0, 1));
    CHECK_SYS(close_range(3, ~0U, 0));
    int successor = open_named("second", O_RDWR);
    CHECK_OK(rsync_record_lock(handle, F_WRLCK, 1, 1));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), EAGAIN);
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 1, 1), EAGAIN);
    CHECK_OK(rsync_record_close(handle));
    CHECK_OK(OTHER_TRIES(F_WRLCK, 0, 0));
    CHECK_SYS(fcntl(successor, F_GETFD));
}

static int use_parents_handle(void *handle)
{
    CHECK_ERROR(rsync_record_unlock(handle, 0, 0), EBADF);
    CHECK_ERROR(rsync_record_lock(handle, F_WRLCK, 5, 1), EBADF);
    return rsync_record_close(handle);
}

static int lock_fork_and_stay(void *ready)
{
    rsync_record_t *handle = open_handle();
    CHECK_OK(rsync_record_lock(handle, F_WRLCK, 0, 1));
    CHECK_OK(in_process(use_parents_handle, handle));
    if (fork() == 0)
        STORE(*(int *)ready, 1);
    return pause();
}

TEST(a_child_neither_uses_a_handle_nor_keeps_it_alive)
{
    int *ready = SHARED(int);
    struct task *parent = start_process(lock_fork_and_stay, ready);
    WAIT_UNTIL(LOAD(*ready));
    rsync_record_t *handle = open_handle();
    CHECK_ERROR(rsync_record_trylock(handle, F_WRLCK, 0, 1), EBUSY);
    kill_process(parent);
    CHECK_OK(rsync_record_trylock(handle, F_WRLCK, 0, 1));
}

static int hold_second_and_want_file_by_handles(void *)
{
    CHECK_OK(rsync_record_lock(open_handle_on("second"), F_WRLCK, 0, 1));
    return rsync_record_lock(open_handle(), F_WRLCK, 0, 1);
}

TEST(threads_that_lock_two_files_crosswise_get_edeadlk)
{
    rsync_record_t *first = open_handle();
    rsync_record_t *second = open_handle_on("second");
    CHECK_OK(rsync_record_lock(first, F_WRLCK, 0, 1));
    struct task *other = start_thread(hold_second_and_want_file_by_handles, NULL);
    wait_until_queued(other, 1);
    CHECK_ERROR(rsync_record_lock(second, F_WRLCK, 0, 1), EDEADLK);
    CHECK_OK(rsync_record_unlock(first, 0, 1));
    CHECK_OK(finish(other));
}

static int unlock_later(void *handle)
{
    WAIT_UNTIL(queue_length() == 1);
    sleep_ms(100);
    return rsync_record_unlock(handle, 0, 0);
}

TEST(a_handle_that_another_thread_will_unlock_is_no_deadlock)
{
    rsync_record_t *first = open_handle();
    CHECK_OK(rsync_record_lock(first, F_WRLCK, 0, 1));
    struct task *other = start_thread(unlock_later, first);
    CHECK_OK(rsync_record_lock(open_handle(), F_WRLCK, 0, 1));
    CHECK_OK(finish(other));
}

static int wait_for_own_handle(void *)
{
    rsync_record_t *first = open_handle();
    rsync_record_t *second = open_handle();
    CHECK_OK(rsync_record_lock(first, F_WRLCK, 0, 1));
    CHECK_ERROR(rsync_record_lock(second, F_RDLCK, 0, 1), EDEADLK);
    CHECK_OK(rsync_record_close(first));
    CHECK_OK(rsync_record_lock(second, F_RDLCK, 0, 1));
    return rsync_record_close(second);
}

TEST(a_thread_that_waits_for_its_own_handle_gets_edeadlk, time_limit(10))
{
    CHECK_OK(wait_for_own_handle(NULL));
    CHECK_OK(in_thread(wait_for_own_handle, NULL));
}

TEST(so_does_one_that_mixes_a_handle_and_fcntl, ON_TABLE, time_limit(10))
{
    rsync_record_t *handle = open_handle();
    int fd = open_file();
    CHECK_OK(rsync_record_lock(handle, F_WRLCK, 0, 1));
    CHECK_OK(try_lock(fd, F_WRLCK, 1, 1));
    CHECK_ERROR(wait_lock(fd, F_WRLCK, 0, 1), EDEADLK);
    CHECK_ERROR(rsync_record_lock(handle, F_WRLCK, 1, 1), EDEADLK);
}

static int hold_one_and_want_zero(void *)
{
    CHECK_OK(rsync_record_lock(open_handle(), F_WRLCK, 1, 1));
    return rsync_record_lock(open_handle(), F_WRLCK, 0, 1);
}

TEST_EACH(crosswise_locks_with_a_handle_for_each_range_get_edeadlk, task_kinds, time_limit(10))
{
    rsync_record_t *first = open_handle();
    CHECK_OK(rsync_record_lock(first, F_WRLCK, 0, 1));
    struct task *other = (variant->is_process ? start_process : start_thread)(hold_one_and_want_zero, NULL);
    wait_until_queued(other, 1);
    CHECK_ERROR(rsync_record_lock(open_handle(), F_WRLCK, 1, 1), EDEADLK);
    CHECK_OK(rsync_record_unlock(first, 0, 1));
    CHECK_OK(finish(other));
}
