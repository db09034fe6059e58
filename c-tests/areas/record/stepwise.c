/* A call runs one instruction at a time, and something happens to it after N of them.
 * RECORD_POINTS sets how many values of N are tried, evenly spread, up to all of them. */
#include "records.h"
#include "stepping.h"

#include <setjmp.h>
#include <sys/file.h>
#include <sys/ptrace.h>

static long *steps;
static long fateful_step;
static int fateful_signal;
static int fd;

static void count_step(void)
{
    if (++*steps == fateful_step) {
        stop_stepping();
        kill(getpid(), fateful_signal);
    }
}

static void step_through(int (*call)(void))
{
    *steps = 0;
    start_stepping(count_step);
    int error = call();
    stop_stepping();
    CHECK_OK(error);
}

/* Plays once undisturbed, to count the instructions, and then with the signal at each point. */
static void sweep(void (*play)(void), int signal_number)
{
    long points = setting_or("RECORD_POINTS", 12);
    steps = SHARED(long);
    fateful_signal = signal_number;
    play();
    long total = *steps;
    long stride = (total + points - 1) / points;
    CHECK_GE(total, 100);
    for (fateful_step = (stride + 1) / 2; fateful_step <= total; fateful_step += stride)
        play();
    printf("one in every %ld of %ld instructions\n", stride, total);
}

static int lock_apart(void)
{
    return try_lock(fd, F_WRLCK, 50, 1);
}

static int split_a_range(void)
{
    return try_lock(fd, F_RDLCK, 21, 1);
}

static int unlock_everything(void)
{
    return try_lock(fd, F_UNLCK, 0, 0);
}

static int unlock_the_latest(void)
{
    return try_lock(fd, F_UNLCK, 0, 3);
}

static int open_and_close_a_handle(void)
{
    rsync_record_t *handle;
    CHECK_OK(rsync_record_open(case_path("file"), O_RDWR, &handle));
    return rsync_record_close(handle);
}

static const char before[] = "W0+3 W10+3 W20+3 W30+3";

static const struct call {
    const char *name;
    int (*make)(void);
    const char *after;
} calls[] = {
    {"lock", lock_apart, "W0+3 W10+3 W20+3 W30+3 W50+1"},
    {"split", split_a_range, "W0+3 W10+3 W20+1 R21+1 W22+1 W30+3"},
    {"unlock", unlock_the_latest, "W10+3 W20+3 W30+3"},
    {"unlock_all", unlock_everything, ""},
}, *call;

static void take_ranges(void)
{
    CHECK_OK(unlock_everything());
    for (int start = 30; start >= 0; start -= 10)
        CHECK_OK(try_lock(fd, F_WRLCK, start, 3));
}

static int wait_for_first_byte(void *handle)
{
    CHECK_OK(rsync_record_lock(handle, F_WRLCK, 0, 1));
    return rsync_record_unlock(handle, 0, 1);
}

static void reap_victim(pid_t victim)
{
    int status = wait_status(victim);
    CHECK(status == 0 || (WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL));
}

static rsync_record_t *bystander;

static void kill_beside_a_waiter(void)
{
    pid_t victim = fork();
    if (victim == 0) {
        take_ranges();
        raise(SIGSTOP);
        step_through(call->make);
        _exit(0);
    }
    CHECK_SYS(waitpid(victim, NULL, WUNTRACED));
    struct task *waiter = start_thread(wait_for_first_byte, bystander);
    wait_until_queued(waiter, 1);
    CHECK_SYS(kill(victim, SIGCONT));
    reap_victim(victim);
    CHECK_OK(finish(waiter));
    CHECK_STR(locks_seen_through(fd), "W100+1 R102+1 W104+1");
}

TEST_EACH(killed_in, calls, ON_TABLE, time_limit(600))
{
    call = variant;
    fd = open_file();
    bystander = open_handle();
    for (int range = 0; range < 3; range++)
        CHECK_OK(rsync_record_lock(bystander, range % 2 ? F_RDLCK : F_WRLCK, 100 + 2 * range, 1));
    sweep(kill_beside_a_waiter, SIGKILL);
}

/* Says whether the victim got to its end first. */
static bool kill_the_only_user(int system_call_stops)
{
    int status;
    pid_t victim = fork();
    if (victim == 0) {
        if (ptrace(PTRACE_TRACEME, 0, 0, 0) != 0)
            skip_case("ptrace is not allowed");
        raise(SIGSTOP);
        _exit(open_and_close_a_handle());
    }
    for (;;) {
        CHECK_SYS(waitpid(victim, &status, 0));
        if (!WIFSTOPPED(status))
            break;
        if (system_call_stops-- == 0) {
            CHECK_SYS(kill(victim, SIGKILL));
            reap_victim(victim);
            return false;
        }
        CHECK_SYS(ptrace(PTRACE_SYSCALL, victim, 0, 0));
    }
    CHECK_EQ(status, 0);
    return true;
}

/* Making and removing a table is too long to step through, and is all system calls. */
TEST(killed_at_each_system_call_of_a_tables_life, ON_TABLE, time_limit(120))
{
    int stops = 0;
    open_file();
    /* The first table comes with a sweep, whose length depends on other programs. */
    CHECK_OK(open_and_close_a_handle());
    while (!kill_the_only_user(stops)) {
        CHECK_OK(OTHER_TRIES(F_WRLCK, 0, 0));
        stops += 2;
    }
    printf("%d system calls\n", stops / 2);
    CHECK_GE(stops, 40);
}

static int marker;

static void lock_in_handler(int)
{
    CHECK_OK(try_lock(fd, F_WRLCK, 1000, 1));
    marker = 1;
}

static void interrupt_with_a_lock(void)
{
    take_ranges();
    marker = 0;
    step_through(call->make);
    /* Unlocking everything may come before or after the handler. */
    if (marker && call->make != unlock_everything)
        CHECK_CONTAINS(locks_seen_through(fd), "W1000+1");
    CHECK_OK(try_lock(fd, F_UNLCK, 1000, 1));
    CHECK_STR(locks_seen_through(fd), call->after);
}

TEST_EACH(a_handler_locks_in, calls, ON_TABLE, time_limit(600))
{
    call = variant;
    fd = open_file();
    handle_signal(SIGUSR1, lock_in_handler, 0);
    sweep(interrupt_with_a_lock, SIGUSR1);
}

static sigjmp_buf escape;

static void jump_out(int number)
{
    siglongjmp(escape, number);
}

static void interrupt_with_a_jump(void)
{
    take_ranges();
    if (sigsetjmp(escape, 1) == 0)
        step_through(call->make);
    CHECK_OK(OTHER_TRIES(F_WRLCK, 500, 1));
    const char *locks = locks_seen_through(fd);
    if (strcmp(locks, before) != 0)
        CHECK_STR(locks, call->after);
}

TEST_EACH(a_handler_jumps_out_of, calls, ON_TABLE, time_limit(600))
{
    call = variant;
    fd = open_file();
    handle_signal(SIGUSR1, jump_out, 0);
    sweep(interrupt_with_a_jump, SIGUSR1);
}

static const char *table;

/* As another thread might. The child gets a copy of every descriptor. */
static void fork_if_the_table_is_claimed(void)
{
    int probe = open(table, O_RDONLY);
    bool is_claimed = flock(probe, LOCK_SH | LOCK_NB) != 0;
    close(probe);
    if (is_claimed) {
        stop_stepping();
        marker = 1;
        if (_Fork() == 0)
            _exit(pause());
    }
}

TEST(a_fork_during_a_sweep_locks_nobody_out, ON_TABLE)
{
    start_holder_without_the_library();
    table = table_of("file");
    rsync_record_t *handle = open_handle();
    start_stepping(fork_if_the_table_is_claimed);
    CHECK_OK(rsync_record_close(handle));
    stop_stepping();
    CHECK(marker);
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), EAGAIN);
}
