/* Among many owners, a process raises its fence above the tokens only when it locks something there. */
#include "records.h"

enum { MANY_OWNERS = 8 };

/* Above the tokens. */
static const off_t far = INT64_MAX - 100;

static void start_owners(struct holder *owners[MANY_OWNERS])
{
    for (int index = 0; index < MANY_OWNERS; index++)
        owners[index] = start_holder(try_lock, F_RDLCK, 100, 1);
}

static void kill_owners(struct holder *owners[MANY_OWNERS])
{
    for (int index = 0; index < MANY_OWNERS; index++)
        kill_process(owners[index]->task);
}

/* Locks byte 0 among many owners, whose own fences have then gone. */
static int outlast_many_owners(void)
{
    struct holder *owners[MANY_OWNERS];
    start_owners(owners);
    int fd = open_locked(F_WRLCK, 0, 1);
    kill_owners(owners);
    return fd;
}

static const struct {
    const char *name;
    int flags;
} second_descriptors[] = {{"the_same", -1}, {"readable", O_RDWR}, {"write_only", O_WRONLY}};

TEST_EACH(the_fence_grows_with_a_lock_through_any_descriptor, second_descriptors, ON_TABLE)
{
    int fd = outlast_many_owners();
    if (variant->flags != -1)
        fd = open_named("file", variant->flags);
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 0));
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, 0, 1), EAGAIN);
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, 1L << 62, 1), EAGAIN);
    CHECK_OK(OUTSIDER_TRIES(F_WRLCK, far, 1));
    CHECK_OK(try_lock(fd, F_WRLCK, 5, 0));
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, far, 1), EAGAIN);
}

static int lock_after_losing_read_permission(void *)
{
    /* Root could read the file anyway. */
    if (geteuid() == 0) {
        CHECK_SYS(chown(case_directory(), 61001, 61001));
        CHECK_SYS(setuid(61001));
    }
    int fd = outlast_many_owners();
    int second = open_named("file", O_WRONLY);
    CHECK_SYS(fchmod(fd, 0200));
    CHECK_OK(try_lock(second, F_WRLCK, 5, 0));
    CHECK_SYS(fchmod(fd, 0600));
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, far, 1), EAGAIN);
    return OTHER_TRIES(F_RDLCK, 5, 1);
}

TEST(a_write_only_descriptor_needs_no_right_to_reopen_the_file, ON_TABLE)
{
    CHECK_ERROR(in_process(lock_after_losing_read_permission, NULL), EAGAIN);
}

TEST(an_outsiders_write_lock_above_the_tokens_is_respected, ON_TABLE)
{
    int fd = outlast_many_owners();
    struct holder *outsider = start_holder(kernel_lock, F_WRLCK, far, 1);
    struct flock lock = {.l_type = F_RDLCK};
    CHECK_SYS(fcntl(fd, F_GETLK, &lock));
    CHECK_EQ(lock.l_pid, outsider->task->id);
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    CHECK_ERROR(try_lock(fd, F_RDLCK, 0, 0), EAGAIN);
    CHECK_ERROR(try_lock(fd, F_RDLCK, far, 1), EAGAIN);
    CHECK_OK(try_lock(fd, F_WRLCK, far + 2, 1));
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, far + 2, 1), EAGAIN);
    release(outsider);
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 0));
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, far, 1), EAGAIN);
}

TEST(an_outsiders_write_lock_below_them_is_too, ON_TABLE)
{
    struct holder *owners[MANY_OWNERS];
    start_holder(kernel_lock, F_WRLCK, 10, 1);
    start_owners(owners);
    int fd = open_locked(F_WRLCK, 0, 1);
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, 0, 1), EAGAIN);
    CHECK_ERROR(try_lock(fd, F_RDLCK, 10, 1), EAGAIN);
}

ROLE(lock_again)
{
    CHECK_OK(try_lock(atoi(argument), F_WRLCK, 0, 1));
    return OUTSIDER_TRIES(F_WRLCK, 0, 1);
}

/* The release takes the fence for one around the ranges alone, and so breaches it. */
ROLE(unlock_and_exec)
{
    CHECK_ERROR(OUTSIDER_TRIES(F_WRLCK, 0, 1), EAGAIN);
    CHECK_OK(try_lock(atoi(argument), F_UNLCK, 0, 1));
    CHECK_OK(OUTSIDER_TRIES(F_WRLCK, 0, 1));
    /* The roles of the release would otherwise stay on it. */
    CHECK_SYS(setenv("C_TEST_LIBRARY", getenv("NEWER_LIBRARY"), 1));
    exec_role("lock_again", argument, LIBRARY);
}

static int lock_and_exec(void *)
{
    CHECK_SYS(setenv("NEWER_LIBRARY", library_path(), 1));
    exec_role("unlock_and_exec", formatted("%d", outlast_many_owners()), RELEASED);
}

TEST(the_fence_is_raised_again_after_an_exec_of_the_release, ON_TABLE)
{
    released_path();
    CHECK_ERROR(in_process(lock_and_exec, NULL), EAGAIN);
}
