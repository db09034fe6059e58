/* The table beside processes that use the kernel's locks, and which files it takes. */
#include "records.h"

TEST(an_outsider_gets_no_write_lock_until_the_file_is_closed, ON_TABLE)
{
    int fd = open_locked(F_RDLCK, 10, 1);
    CHECK_OK(try_lock(fd, F_WRLCK, INT64_MAX, 1));
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, 10, 1), EAGAIN);
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, INT64_MAX, 1), EAGAIN);
    CHECK_OK(OUTSIDER_TRIES(F_RDLCK, 0, 0));
    CHECK_SYS(close(fd));
    CHECK_OK(OUTSIDER_TRIES(F_WRLCK, 0, 0));
}

TEST(nothing_is_granted_against_an_outsiders_write_lock, ON_TABLE)
{
    struct holder *outsider = start_holder(kernel_lock, F_WRLCK, 10, 10);
    int fd = open_file();
    CHECK_ERROR(try_lock(fd, F_RDLCK, 19, 5), EAGAIN);
    CHECK_OK(try_lock(fd, F_WRLCK, 20, 5));
    CHECK_STR(locks_seen_through(fd), "W10+10 W20+5");
    struct flock lock = {.l_type = F_RDLCK};
    CHECK_SYS(fcntl(fd, F_GETLK, &lock));
    CHECK_EQ(lock.l_pid, outsider->task->id);
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, 24, 1), EAGAIN);
    CHECK_OK(try_lock(fd, F_UNLCK, 20, 5));
    CHECK_OK(OUTSIDER_TRIES(F_WRLCK, 24, 1));
    struct task *waiter = start_queued(1, wait_request, REQUEST(F_WRLCK, 0, 11));
    release(outsider);
    CHECK_OK(finish(waiter));
}

TEST(an_outsider_that_locks_the_whole_file_is_waited_for, ON_TABLE)
{
    struct holder *outsider = start_holder(kernel_lock, F_WRLCK, 0, 0);
    CHECK_ERROR(OTHER_TRIES(F_RDLCK, 0, 1), EAGAIN);
    CHECK_STR(locks_seen_through(open_file()), "W0+0");
    struct task *waiter = blocked(start_process(wait_request, REQUEST(F_WRLCK, 0, 1)));
    release(outsider);
    CHECK_OK(finish(waiter));
}

TEST(an_outsiders_read_lock_hides_no_owner, ON_TABLE)
{
    start_holder(kernel_lock, F_RDLCK, 0, 0);
    struct holder *holder = start_holder(try_lock, F_WRLCK, 0, 1);
    int fd = open_file();
    CHECK_ERROR(try_lock(fd, F_WRLCK, 0, 1), EAGAIN);
    CHECK_OK(control(fd, F_OFD_SETLK, F_WRLCK, 5, 1));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 5, 1), EAGAIN);
    STORE(holder->told, CLOSE_AND_STAY);
    WAIT_UNTIL(!LOAD(holder->holds));
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 1));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), EAGAIN);
}

static const struct {
    const char *name;
    bool has_handle;
} waiters[] = {{"handle", true}, {"process", false}};

/* Only /proc/locks shows what lies behind the outsider's lock. */
TEST_EACH(nor_does_it_hide_a_death_when_no_descriptor_is_free, waiters, ON_TABLE, time_limit(10))
{
    struct timespec past = {0};
    start_holder(kernel_lock, F_RDLCK, 0, 0);
    struct holder *holder = start_holder(try_lock, F_WRLCK, 0, 1);
    int fd = open_locked(F_WRLCK, 1, 1);
    rsync_record_t *handle = open_handle();
    use_up_descriptors(32);
    CHECK_ERROR(rsync_record_clocklock(handle, F_WRLCK, 0, 1, CLOCK_MONOTONIC, &past), ETIMEDOUT);
    if (!variant->has_handle)
        CHECK_ERROR(try_lock(fd, F_WRLCK, 0, 1), EAGAIN);
    kill_process(holder->task);
    CHECK_OK(variant->has_handle ? rsync_record_lock(handle, F_WRLCK, 0, 1) : wait_lock(fd, F_WRLCK, 0, 1));
}

TEST(a_write_lock_from_the_kernel_is_kept_and_can_be_unlocked, ON_TABLE)
{
    start_holder(kernel_lock, F_WRLCK, 50, 1);
    int fd = open_file();
    CHECK_OK(kernel_lock(fd, F_WRLCK, 0, 1));
    CHECK_OK(try_lock(fd, F_WRLCK, 5, 1));
    CHECK_ERROR(OUTSIDER_TRIES(F_RDLCK, 0, 1), EAGAIN);
    CHECK_ERROR(OTHER_TRIES(F_RDLCK, 5, 1), EAGAIN);
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 0));
    CHECK_OK(OUTSIDER_TRIES(F_WRLCK, 0, 10));
}

static bool gets_a_table(const char *name)
{
    int fd = open_named(name, O_RDWR);
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 1));
    return table_of(name) != NULL;
}

TEST(only_files_under_the_folders_get_tables, library_only(),
     with_options("shm_locks=/no/such/folder:%s/./in/"))
{
    CHECK_SYS(mkdir(case_path("in"), 0700));
    CHECK_SYS(mkdir(case_path("in/deep"), 0700));
    CHECK_SYS(mkdir(case_path("inn"), 0700));
    CHECK(gets_a_table("in/deep/one"));
    CHECK(!gets_a_table("inn/two"));
    CHECK(!gets_a_table("three"));
    CHECK_SYS(link(case_path("three"), case_path("inn/three")));
    CHECK(!gets_a_table("inn/three"));
    CHECK_SYS(close(open_named("in/deep/four", O_RDWR)));
    CHECK_SYS(link(case_path("in/deep/four"), case_path("four")));
    CHECK(gets_a_table("four"));
}

ROLE(with_a_relative_folder)
{
    CHECK_SYS(chdir("/"));
    return !gets_a_table("real/file");
}

TEST(a_folder_may_be_relative_or_a_link, library_only())
{
    CHECK_SYS(chdir(case_directory()));
    CHECK_SYS(mkdir("real", 0700));
    CHECK_SYS(symlink("real", "link"));
    CHECK_SYS(setenv("LIBRSYNC_OPTIONS", "shm_locks=link", 1));
    CHECK_EQ(in_role("with_a_relative_folder", NULL, LIBRARY), 0);
}

TEST(an_empty_folder_is_reported, library_only(), with_options("shm_locks=%s::/no/such/folder"))
{
    CHECK(!gets_a_table("file"));
    CHECK_CONTAINS(case_output(), "must be folders");
}
