/* A table's life: creation, growth, damage and removal. */
#include "records.h"

#include <sys/ptrace.h>

/* The trees' nodes, and one owner's latest range. */
enum { MOST_RANGES = (1 << 21) + 1 };

struct race {
    int started;
    int inside;
    int entries;
};

/* Closing after each turn leaves the file with no table, again and again. */
static int open_lock_and_close(void *argument)
{
    struct race *race = argument;
    int command = ADD(race->started, 1) % 2 ? F_SETLKW : F_OFD_SETLKW;
    for (int round = 0; round < 150; round++) {
        int fd = open_file();
        CHECK_OK(control(fd, command, F_WRLCK, 0, 0));
        CHECK_EQ(ADD(race->inside, 1), 1);
        sched_yield();
        race->entries++;
        ADD(race->inside, -1);
        CHECK_OK(control(fd, command, F_UNLCK, 0, 0));
        CHECK_SYS(close(fd));
        sched_yield();
    }
    return 0;
}

TEST(racing_creators_agree_on_one_table, ON_TABLE)
{
    struct race *race = SHARED(struct race);
    run_together(4, AS_PROCESSES, open_lock_and_close, race);
    CHECK_EQ(race->entries, 600);
}

ROLE(lock_and_exit)
{
    int fd = open_named(argument, O_RDWR);
    CHECK_OK(try_lock(fd, F_WRLCK, 9, 1));
    CHECK(table_of(argument) != NULL);
    return strcmp(argument, "closed") == 0 ? close(fd) : try_lock(fd, F_UNLCK, 9, 1);
}

TEST(the_last_user_to_exit_removes_the_table, ON_TABLE)
{
    static const char *const names[] = {"closed", "unlocked"};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        CHECK_OK(in_role("lock_and_exit", names[i], LIBRARY));
        CHECK(table_of(names[i]) == NULL);
    }
}

TEST(a_sweep_removes_a_table_only_when_its_owners_are_gone, ON_TABLE)
{
    struct task *holder = start_holder_without_the_library();
    CHECK_OK(in_role("lock_and_exit", "closed", LIBRARY));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), EAGAIN);
    kill_process(holder);
    CHECK_OK(in_role("lock_and_exit", "closed", LIBRARY));
    /* Another test's sweep may have it in hand. */
    WAIT_UNTIL(table_of("file") == NULL);
}

TEST(a_process_that_locks_file_after_file_keeps_one_table, ON_TABLE)
{
    for (int number = 0; number < 50; number++) {
        int fd = open_named(formatted("file%d", number), O_RDWR);
        CHECK_OK(try_lock(fd, F_WRLCK, 0, 0));
        CHECK_SYS(close(fd));
        if (number > 0)
            WAIT_UNTIL(table_of(formatted("file%d", number - 1)) == NULL);
    }
}

static long table_bytes(void)
{
    struct stat status;
    CHECK_SYS(stat(table_of("file"), &status));
    return status.st_blocks * 512;
}

TEST(a_table_grows_to_its_limit_and_shrinks_again, ON_TABLE, time_limit(120))
{
    int fd = open_file();
    rsync_record_t *handle = open_handle();
    CHECK_LE(table_bytes(), 32768);
    for (off_t range = 0; range < MOST_RANGES; range++) {
        CHECK_OK(rsync_record_trylock(handle, F_WRLCK, 4 * range, 3));
        if (range == 100000)
            CHECK_LE(table_bytes(), 50 * range);
    }
    CHECK_ERROR(rsync_record_trylock(handle, F_WRLCK, 4L * MOST_RANGES, 1), ENOLCK);
    CHECK_ERROR(rsync_record_unlock(handle, 41, 1), ENOLCK);
    CHECK_OK(try_lock(fd, F_WRLCK, 7, 1));
    CHECK_ERROR(wait_lock(fd, F_WRLCK, 3, 1), ENOLCK);
    for (off_t range = 0; range < MOST_RANGES; range += 10007)
        CHECK_ERROR(try_lock(fd, F_RDLCK, 4 * range + 1, 1), EAGAIN);
    CHECK_ERROR(try_lock(fd, F_RDLCK, 41, 1), EAGAIN);
    CHECK_OK(rsync_record_unlock(handle, 0, 5));
    CHECK_OK(try_lock(fd, F_WRLCK, 3, 1));
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 0));
    CHECK_OK(rsync_record_unlock(handle, 0, 0));
    CHECK_LE(table_bytes(), 65536);
    for (off_t range = 0; range < 1000; range++)
        CHECK_OK(rsync_record_trylock(handle, F_WRLCK, 2 * range, 1));
}

static void flip(int table, off_t offset, unsigned char bits)
{
    unsigned char byte;
    CHECK_EQ(pread(table, &byte, 1, offset), 1);
    byte ^= bits;
    CHECK_EQ(pwrite(table, &byte, 1, offset), 1);
}

TEST(no_damaged_bit_leads_to_a_grant, ON_TABLE)
{
    static const struct {
        off_t start;
        int bytes;
    } areas[] = {{0, 16}, {TABLE_STATE, 40}, {TABLE_OWNERS, 4 * 32}, {TABLE_NODES, 7 * 32}};
    int holder = open_file();
    int fd = open_file();
    for (int range = 0; range < 8; range++)
        CHECK_OK(control(holder, F_OFD_SETLK, F_WRLCK, 2 * range, 1));
    CHECK_ERROR(try_lock(fd, F_WRLCK, 0, 1), EAGAIN);
    int table = open_table();
    for (size_t area = 0; area < COUNT_OF(areas); area++) {
        for (int bit = 0; bit < 8 * areas[area].bytes; bit += 3) {
            int noticed = 0;
            flip(table, areas[area].start + bit / 8, 1 << bit % 8);
            for (int range = 0; range < 8; range++) {
                int error = try_lock(fd, F_RDLCK, 2 * range, 1);
                CHECK(error == EAGAIN || error == ENOLCK);
                noticed += error == ENOLCK;
            }
            CHECK_NE(noticed, 0);
            flip(table, areas[area].start + bit / 8, 1 << bit % 8);
        }
    }
    CHECK_STR(locks_seen_through(fd), "W0+1 W2+1 W4+1 W6+1 W8+1 W10+1 W12+1 W14+1");
    CHECK_CONTAINS(case_output(), "/file is damaged");
}

TEST(an_unknown_version_is_named, ON_TABLE)
{
    rsync_record_t *handle;
    start_holder(try_lock, F_WRLCK, 0, 1);
    flip(open_table(), TABLE_VERSION, 3);
    CHECK_ERROR(try_lock(open_file(), F_WRLCK, 1, 1), ENOLCK);
    CHECK_CONTAINS(case_output(), "format version");
    CHECK_ERROR(rsync_record_open(case_path("file"), O_RDWR, &handle), EPROTO);
}

TEST(a_guard_held_by_nobody_is_taken_over, ON_TABLE)
{
    start_holder(try_lock, F_WRLCK, 0, 1);
    flip(open_table(), TABLE_LATCH + 3, 0x3f);
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), EAGAIN);
    CHECK_OK(OTHER_TRIES(F_WRLCK, 1, 1));
}

TEST(a_guard_that_names_a_bystander_is_damage, ON_TABLE, time_limit(10))
{
    uint32_t bystander = getppid();
    int fd = open_locked(F_WRLCK, 0, 1);
    CHECK_EQ(pwrite(open_table(), &bystander, sizeof bystander, TABLE_LATCH), sizeof bystander);
    CHECK_ERROR(wait_lock(fd, F_WRLCK, 1, 1), ENOLCK);
    CHECK_ERROR(try_lock(fd, F_UNLCK, 0, 1), ENOLCK);
    CHECK_CONTAINS(case_output(), "/file is damaged");
    CHECK_SYS(close(fd));
    CHECK_OK(wait_lock(open_file(), F_WRLCK, 0, 1));
}

TEST(a_guard_that_names_a_user_is_waited_for, ON_TABLE)
{
    uint32_t user = start_holder(try_lock, F_WRLCK, 0, 1)->task->id;
    int table = open_table();
    CHECK_EQ(pwrite(table, &user, sizeof user, TABLE_LATCH), sizeof user);
    struct task *waiter = start_process(wait_request, REQUEST(F_WRLCK, 1, 1));
    sleep_ms(300);
    CHECK(!is_finished(waiter));
    CHECK_EQ(pwrite(table, &(uint32_t){0}, sizeof user, TABLE_LATCH), sizeof user);
    CHECK_OK(finish(waiter));
}

static int lock_under_a_limit(void *bytes)
{
    rsync_record_t *handle;
    int fd = open_file();
    CHECK_SYS(setrlimit(RLIMIT_FSIZE, &(struct rlimit){*(int *)bytes, *(int *)bytes}));
    int error = rsync_record_open(case_path("file"), O_RDWR, &handle);
    CHECK_ERROR(try_lock(fd, F_WRLCK, 0, 1), error == 0 ? 0 : ENOLCK);
    for (int range = 1; error == 0 && range < 1000; range++)
        error = rsync_record_trylock(handle, F_WRLCK, 2 * range, 1);
    return error;
}

/* A sweep writes to the unmapped table of the first holder, and the reason goes to a file. */
TEST(a_limit_on_file_sizes_is_an_error_and_no_signal, ON_TABLE)
{
    struct task *holder = start_holder_without_the_library();
    CHECK_SYS(rename(case_path("file"), case_path("held")));
    CHECK_ERROR(in_process(lock_under_a_limit, &(int){0}), EFBIG);
    CHECK_ERROR(in_process(lock_under_a_limit, &(int){TABLE_NODES}), EFBIG);
    CHECK_CONTAINS(case_output(), "limit on file sizes");
    CHECK(table_of("file") == NULL);
    CHECK_ERROR(in_process(lock_under_a_limit, &(int){TABLE_NODES + 4096}), ENOLCK);
    kill_process(holder);
}

/* Kills a process at the `stops`th entry to or return from a system call. False if it finished first. */
static bool kill_a_creator(int stops)
{
    int status;
    int fd = open_file();
    pid_t creator = fork();
    if (creator == 0) {
        if (ptrace(PTRACE_TRACEME, 0, 0, 0) != 0)
            _exit(EPERM);
        raise(SIGSTOP);
        _exit(try_lock(fd, F_WRLCK, 0, 1));
    }
    CHECK_SYS(close(fd));
    while (waitpid(creator, &status, 0) == creator && WIFSTOPPED(status))
        CHECK_SYS(stops-- > 0 ? ptrace(PTRACE_SYSCALL, creator, 0, 0) : kill(creator, SIGKILL));
    if (status == W_EXITCODE(EPERM, 0))
        skip_case("needs ptrace");
    CHECK(status == 0 || WIFSIGNALED(status));
    return status != 0;
}

TEST(what_a_killed_creator_leaves_goes_with_the_next_user, ON_TABLE)
{
    int leftovers = 0;
    use_private_shared_memory();
    for (int stops = 1; kill_a_creator(stops); stops += 2) {
        glob_t found;
        if (glob("/dev/shm/{*,.[!.]*}", GLOB_BRACE, NULL, &found) != 0)
            continue;
        leftovers++;
        CHECK_OK(in_role("lock_and_exit", "closed", LIBRARY));
        CHECK_EQ(glob("/dev/shm/{*,.[!.]*}", GLOB_BRACE, NULL, &found), GLOB_NOMATCH);
    }
    CHECK_GE(leftovers, 10);
}

static const struct {
    const char *name;
    off_t length;
} truncations[] = {{"to_nothing", 0}, {"to_the_header", TABLE_STATE}, {"before_the_nodes", TABLE_NODES}};

TEST_EACH(truncation_is_an_error_that_ends_with_the_tables_users, truncations, ON_TABLE)
{
    int fd = open_locked(F_WRLCK, 0, 1);
    CHECK_OK(try_lock(fd, F_WRLCK, 2, 1));
    rsync_record_t *handle = open_handle();
    CHECK_SYS(ftruncate(open_table(), variant->length));
    CHECK_ERROR(rsync_record_trylock(handle, F_WRLCK, 0, 1), EBADMSG);
    CHECK_ERROR(try_lock(fd, F_WRLCK, 5, 1), ENOLCK);
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), ENOLCK);
    CHECK_OK(rsync_record_close(handle));
    CHECK_SYS(close(fd));
    CHECK_OK(try_lock(open_file(), F_WRLCK, 0, 1));
}

static void exit_with_signal(int number)
{
    _exit(number);
}

static int fault_elsewhere(void *handler)
{
    CHECK(signal(SIGBUS, (void (*)(int))handler) != SIG_ERR);
    int fd = open_locked(F_WRLCK, 0, 1);
    return *(volatile char *)mmap(NULL, 1, PROT_READ, MAP_SHARED, fd, 0);
}

TEST(other_bus_errors_go_where_they_went, ON_TABLE)
{
    CHECK_EQ(in_process(fault_elsewhere, exit_with_signal), SIGBUS);
    int status = wait_status(start_process(fault_elsewhere, SIG_DFL)->id);
    CHECK(WIFSIGNALED(status) && WTERMSIG(status) == SIGBUS);
}

static void return_the_mask(int number)
{
    sigset_t mask;
    sigprocmask(SIG_BLOCK, NULL, &mask);
    _exit(10 + sigismember(&mask, number));
}

static int raise_with_flags(void *flags)
{
    handle_signal(SIGBUS, return_the_mask, *(int *)flags);
    CHECK_OK(try_lock(open_file(), F_WRLCK, 0, 1));
    return raise(SIGBUS);
}

TEST(the_programs_handler_keeps_its_mask, ON_TABLE)
{
    CHECK_EQ(in_process(raise_with_flags, &(int){0}), 11);
    CHECK_EQ(in_process(raise_with_flags, &(int){SA_NODEFER}), 10);
}

TEST(the_kernel_engine_leaves_no_trace, library_only())
{
    struct sigaction action;
    int fd = open_file();
    CHECK_OK(wait_lock(fd, F_WRLCK, 0, 1));
    CHECK_SYS(sigaction(SIGBUS, NULL, &action));
    CHECK(action.sa_handler == SIG_DFL && table_of("file") == NULL);
    CHECK_EQ(dup(fd), fd + 1);
    CHECK_OK(OUTSIDER_TRIES(F_WRLCK, 1, 0));
}

TEST(a_removed_table_is_an_error_while_it_has_owners, ON_TABLE)
{
    struct holder *holder = start_holder(try_lock, F_WRLCK, 0, 1);
    CHECK_SYS(unlink(table_of("file")));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), ENOLCK);
    release(holder);
    CHECK_OK(OTHER_TRIES(F_WRLCK, 0, 1));
}

struct growth {
    int fd, ranges, errno_after;
};

static int grow_with_cancellation_pending(void *argument)
{
    struct growth *growth = argument;
    CHECK_OK(pthread_cancel(pthread_self()));
    errno = EDOM;
    while (growth->ranges < 600 && try_lock(growth->fd, F_WRLCK, 2 * growth->ranges, 1) == 0)
        growth->ranges++;
    growth->errno_after = errno;
    pthread_testcancel();
    return 0;
}

TEST_EACH(making_and_growing_a_table_leave_errno_and_a_cancellation_alone, engines, ON_EACH_ENGINE)
{
    struct growth growth = {.fd = open_file()};
    CHECK_EQ(in_thread(grow_with_cancellation_pending, &growth), TASK_CANCELLED);
    CHECK_EQ(growth.ranges, 600);
    CHECK_EQ(growth.errno_after, EDOM);
}
