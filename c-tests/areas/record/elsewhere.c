/* The library remembers that a descriptor is outside the folders. Each case then makes that untrue. */
#include "records.h"

#define WITH_A_FOLDER library_only(), with_options("shm_locks=%s/in")

static const struct {
    const char *name;
    int command;
} owners[] = {{"process", F_SETLK}, {"description", F_OFD_SETLK}};

/* An answer is kept for a few milliseconds, so on a busy machine one round may prove nothing. */
enum { ROUNDS = 5 };

static const char *outside(int round)
{
    return formatted("file%d", round);
}

static const char *inside(int round)
{
    return formatted("in/file%d", round);
}

/* A file younger than a few clock ticks is not remembered. */
static void make_files(void)
{
    CHECK_SYS(mkdir(case_path("in"), 0700));
    for (int round = 0; round < ROUNDS; round++)
        CHECK_SYS(close(open_named(outside(round), O_RDWR)));
    sleep_ms(30);
}

static int open_and_use(int round, int command)
{
    int fd = open_named(outside(round), O_RDWR);
    CHECK_OK(control(fd, command, F_WRLCK, 0, 1));
    CHECK_OK(control(fd, command, F_UNLCK, 0, 1));
    return fd;
}

TEST_EACH(locks_stay_the_kernels, owners, WITH_A_FOLDER)
{
    make_files();
    int rival = open_named(outside(0), O_RDWR);
    int fd = open_and_use(0, variant->command);
    CHECK_OK(control(rival, F_OFD_SETLK, F_RDLCK, 5, 1));
    for (int round = 0; round < 100; round++) {
        CHECK_ERROR(control(fd, variant->command, F_WRLCK, 0, 0), EAGAIN);
        CHECK_ERROR(control(fd, variant->command, 99, 0, 0), EINVAL);
        CHECK_OK(control(fd, variant->command, F_RDLCK, 4, 0));
        CHECK_OK(control(fd, variant->command, F_WRLCK, 0, 1));
        CHECK_ERROR(control(rival, F_OFD_SETLK, F_RDLCK, 0, 1), EAGAIN);
        CHECK_ERROR(control(rival, F_OFD_SETLK, F_WRLCK, 4, 1), EAGAIN);
        CHECK_OK(control(fd, variant->command, F_UNLCK, 0, 0));
        CHECK_STR(locks_seen_through(rival), "");
    }
    CHECK(table_of(outside(0)) == NULL);
}

TEST_EACH(the_file_moves_into_a_folder, owners, WITH_A_FOLDER)
{
    make_files();
    for (int round = 0; round < ROUNDS; round++) {
        int fd = open_and_use(round, variant->command);
        CHECK_SYS((round % 2 ? link : rename)(case_path(outside(round)), case_path(inside(round))));
        CHECK_OK(control(fd, variant->command, F_RDLCK, 0, 1));
        CHECK(table_of(inside(round)) != NULL);
    }
}

TEST(its_folder_becomes_one_of_the_folders, WITH_A_FOLDER)
{
    CHECK_SYS(mkdir(case_path("out"), 0700));
    int fd = open_named("out/file", O_RDWR);
    sleep_ms(30);
    CHECK_OK(try_lock(fd, F_RDLCK, 0, 1));
    CHECK_SYS(rename(case_path("out"), case_path("in")));
    WAIT_UNTIL(try_lock(fd, F_RDLCK, 0, 1) == 0 && table_of("in/file") != NULL);
}

TEST_EACH(a_file_in_a_folder_gets_the_descriptor_and_inode, owners, WITH_A_FOLDER)
{
    make_files();
    for (int round = 0; round < ROUNDS; round++) {
        int fd = open_and_use(round, variant->command);
        CHECK_SYS(close(fd));
        CHECK_SYS(unlink(case_path(outside(round))));
        CHECK_EQ(open_named(inside(round), O_RDWR), fd);
        CHECK_OK(control(fd, variant->command, F_WRLCK, 0, 1));
        CHECK(table_of(inside(round)) != NULL);
    }
}

static void unlock_through_the_reused_descriptor(int round, int held, int command)
{
    int fd = open_and_use(round, command);
    CHECK_SYS(dup2(held, fd));
    CHECK_OK(control(fd, command, F_UNLCK, round, 1));
    CHECK_STR(locks_seen_through(open_named("in/held", O_RDWR)), formatted("W%d+%d", round + 1, 9 - round));
}

TEST_EACH(the_descriptor_then_unlocks_in_a_table, owners, WITH_A_FOLDER)
{
    make_files();
    int held = open_named("in/held", O_RDWR);
    CHECK_OK(control(held, variant->command, F_WRLCK, 0, 10));
    for (int round = 0; round < ROUNDS; round++)
        unlock_through_the_reused_descriptor(round, held, variant->command);
}

ROLE(unlock_after_exec)
{
    unlock_through_the_reused_descriptor(0, atoi(argument), F_SETLK);
    return 0;
}

static int lock_and_exec(void *)
{
    int held = open_named("in/held", O_RDWR);
    CHECK_OK(try_lock(held, F_WRLCK, 0, 10));
    exec_role("unlock_after_exec", formatted("%d", held), SAME_AS_CASE);
}

TEST(even_if_the_lock_is_from_before_an_exec, WITH_A_FOLDER)
{
    make_files();
    for (int round = 0; round < ROUNDS; round++)
        CHECK_OK(in_process(lock_and_exec, NULL));
}

TEST_EACH(a_handle_gives_the_file_a_table, owners, WITH_A_FOLDER)
{
    make_files();
    for (int round = 0; round < ROUNDS; round++) {
        int fd = open_and_use(round, variant->command);
        rsync_record_t *handle = open_handle_on(outside(round));
        CHECK_OK(rsync_record_lock(handle, F_WRLCK, 0, 1));
        if (round % 2)
            CHECK_ERROR(control(fd, variant->command, F_RDLCK, 0, 1), EAGAIN);
        CHECK_OK(control(fd, variant->command, F_WRLCK, 1, 1));
        CHECK_ERROR(rsync_record_trylock(handle, F_RDLCK, 1, 1), EBUSY);
        CHECK_OK(control(fd, variant->command, F_UNLCK, 1, 1));
        CHECK_OK(rsync_record_trylock(handle, F_RDLCK, 1, 1));
    }
}

static const off_t beside_the_tokens = 0x7a5c000000000000 - 1;

static int hold_beside_the_tokens(void *round)
{
    CHECK_OK(rsync_record_lock(open_handle_on(outside(*(int *)round)), F_WRLCK, beside_the_tokens, 1));
    STORE(*(int *)round, -1);
    return pause();
}

TEST(a_write_lock_that_meets_no_fence_still_finds_the_table, WITH_A_FOLDER)
{
    int *told = SHARED(int);
    make_files();
    for (int round = 0; round < ROUNDS; round++) {
        int fd = open_and_use(round, F_SETLK);
        *told = round;
        start_process(hold_beside_the_tokens, told);
        while (LOAD(*told) != -1)
            sched_yield();
        CHECK_ERROR(try_lock(fd, F_WRLCK, beside_the_tokens, 1), EAGAIN);
    }
}

static int hold_everything(void *fd)
{
    rsync_record_t *handle;
    CHECK_OK(rsync_record_open(formatted("/proc/self/fd/%d", *(int *)fd), O_RDWR, &handle));
    CHECK_OK(rsync_record_lock(handle, F_WRLCK, 0, 0));
    STORE(*(int *)fd, -1);
    return pause();
}

/* Few file systems allow such offsets, but the one in memory does. */
TEST(so_does_one_that_counts_from_the_position_or_the_end, WITH_A_FOLDER)
{
    int *told = SHARED(int);
    int fds[2 * ROUNDS];
    for (size_t i = 0; i < COUNT_OF(fds); i++) {
        CHECK_SYS(fds[i] = memfd_create("far", 0));
        CHECK_SYS(ftruncate(fds[i], beside_the_tokens));
        CHECK_SYS(lseek(fds[i], 0, SEEK_END));
    }
    sleep_ms(30);
    for (size_t i = 0; i < COUNT_OF(fds); i++) {
        CHECK_OK(try_lock(fds[i], F_UNLCK, 0, 1));
        *told = fds[i];
        start_process(hold_everything, told);
        while (LOAD(*told) != -1)
            sched_yield();
        struct flock lock = {.l_type = F_WRLCK, .l_whence = i % 2 ? SEEK_END : SEEK_CUR, .l_len = 1};
        CHECK_ERRNO(fcntl(fds[i], F_SETLK, &lock), EAGAIN);
    }
}
