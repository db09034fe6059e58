/* Waiting, signals, cancellation and deadlock, on both engines. */
#include "records.h"
#include "small_stack.h"

#include <setjmp.h>
#include <sys/time.h>

TEST_EACH(an_unlock_or_downgrade_wakes_waiters, engines, ON_EACH_ENGINE)
{
    int fd = open_locked(F_WRLCK, 0, 2);
    struct task *reader = start_queued(1, wait_request, REQUEST(F_RDLCK, 0, 1));
    struct task *writer = start_queued(2, wait_request, REQUEST(F_WRLCK, 1, 1));
    long call = variant == engines ? SYS_fcntl : SYS_futex;
    const char *calls = formatted("/proc/%d/syscall", writer->id);
    if (geteuid() == 0)
        WAIT_UNTIL(atol(read_text(calls)) == call);
    CHECK_OK(try_lock(fd, F_RDLCK, 0, 2));
    CHECK_OK(finish(reader));
    CHECK(!is_finished(writer));
    CHECK_OK(try_lock(fd, F_UNLCK, 1, 1));
    CHECK_OK(finish(writer));
}

static int wait_beside_a_thread(void *request)
{
    start_thread(idle_for_ever, NULL);
    return wait_request(request);
}

TEST_EACH(a_handler_interrupts_unless_it_restarts, engines, ON_EACH_ENGINE)
{
    struct holder *holder = start_holder(try_lock, F_WRLCK, 0, 1);
    handle_signal(SIGUSR1, NULL, 0);
    handle_signal(SIGUSR2, NULL, SA_RESTART);
    struct request *request = REQUEST(F_WRLCK, 0, 1);
    struct task *alone = start_queued(1, wait_request, request);
    send_signal(alone, SIGUSR1);
    CHECK_ERROR(finish(alone), EINTR);

    struct task *thread = start_thread(wait_request, request);
    wait_until_queued(thread, 1);
    send_signal(thread, SIGCHLD);
    send_signal(thread, SIGUSR2);
    WAIT_UNTIL(LOAD(signals_handled) == 1);
    wait_until_queued(thread, 1);
    send_signal(thread, SIGUSR1);
    CHECK_ERROR(finish(thread), EINTR);
    release(holder);
    CHECK_OK(OTHER_TRIES(F_WRLCK, 0, 1));
}

/* The signal is repeated: early in its wait, a main thread among others can miss one. */
TEST_EACH(a_signal_for_the_process_interrupts_its_main_thread, engines, ON_EACH_ENGINE)
{
    start_holder(try_lock, F_WRLCK, 0, 1);
    handle_signal(SIGUSR1, NULL, 0);
    handle_signal(SIGUSR2, NULL, SA_RESTART);
    struct task *waiter = start_process(wait_beside_a_thread, REQUEST(F_WRLCK, 0, 1));
    for (int round = 0; round < 5; round++) {
        wait_until_queued(waiter, 1);
        CHECK_SYS(kill(waiter->id, SIGUSR2));
    }
    wait_until_queued(waiter, 1);
    WAIT_UNTIL(is_finished(waiter) || kill(waiter->id, SIGUSR1) != 0);
    CHECK_ERROR(finish(waiter), EINTR);
}

static void check_sender(int number, siginfo_t *details, void *)
{
    CHECK(number == SIGUSR1 && details->si_code == SI_QUEUE && details->si_value.sival_int == 7);
    CHECK(details->si_pid == getppid() && gettid() == getpid());
}

static int wait_as_main_thread_among_others(void *request)
{
    CHECK_SYS(sigaction(SIGUSR1, &(struct sigaction){.sa_sigaction = check_sender, .sa_flags = SA_SIGINFO}, NULL));
    return wait_beside_a_thread(request);
}

/* The signal comes after the nap's time is up and before the thread runs again, as under load. */
TEST(a_main_thread_that_has_waited_long_misses_no_signal, ON_TABLE)
{
    require_root();
    struct holder *holder = start_holder(try_lock, F_WRLCK, 0, 1);
    pin_to_one_cpu();
    struct task *waiters[2];
    for (int index = 0; index < 2; index++) {
        waiters[index] = start_queued(index + 1, wait_as_main_thread_among_others, REQUEST(F_WRLCK, 0, 1));
    }
    const char *calls = formatted("/proc/%d/syscall", waiters[0]->id);
    set_priority(1);
    WAIT_UNTIL(atol(read_text(calls)) == SYS_rt_sigtimedwait);
    spin_us(20000);
    CHECK_SYS(sigqueue(waiters[0]->id, SIGUSR1, (union sigval){7}));
    set_priority(0);
    CHECK_ERROR(finish(waiters[0]), EINTR);
    release(holder);
    CHECK_OK(finish(waiters[1]));
}

static sigjmp_buf escape;

static void jump_out(int number)
{
    siglongjmp(escape, number);
}

static int wait_until_thrown_out(void *ready)
{
    if (sigsetjmp(escape, 1) == 0)
        FAIL("the wait ended with %d", wait_lock(open_file(), F_WRLCK, 0, 1));
    STORE(*(int *)ready, 1);
    return idle_for_ever(NULL);
}

TEST_EACH(a_jump_out_of_a_wait_leaves_the_queue, engines, ON_EACH_ENGINE)
{
    int *thrown_out = SHARED(int);
    int fd = open_locked(F_WRLCK, 0, 1);
    handle_signal(SIGUSR1, jump_out, 0);
    struct task *waiter = start_queued(1, wait_until_thrown_out, thrown_out);
    send_signal(waiter, SIGUSR1);
    WAIT_UNTIL(LOAD(*thrown_out));
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 1));
}

static void note_clean_up(void *flag)
{
    STORE(*(int *)flag, 1);
}

static int wait_in_lockf(void *cleaned_up)
{
    pthread_cleanup_push(note_clean_up, cleaned_up);
    lockf(open_file(), F_LOCK, 1);
    pthread_cleanup_pop(0);
    return 0;
}

static int lock_while_cancelled(void *fd)
{
    CHECK_OK(pthread_cancel(pthread_self()));
    CHECK_OK(try_lock(*(int *)fd, F_WRLCK, 5, 1));
    CHECK_SYS(fcntl(*(int *)fd, F_GETFD));
    return wait_lock(*(int *)fd, F_WRLCK, 6, 1);
}

TEST_EACH(only_waiting_calls_are_cancellation_points, engines, ON_EACH_ENGINE)
{
    struct holder *holder = start_holder(try_lock, F_WRLCK, 0, 1);
    int cleaned_up = 0;
    int fd = open_file();
    struct task *waiter = start_thread(wait_in_lockf, &cleaned_up);
    wait_until_queued(waiter, 1);
    CHECK_OK(pthread_cancel(waiter->thread));
    CHECK_EQ(finish(waiter), TASK_CANCELLED);
    CHECK(cleaned_up);
    CHECK_EQ(in_thread(lock_while_cancelled, &fd), TASK_CANCELLED);
    release(holder);
    CHECK_STR(locks_seen_through(fd), "W5+1");
}

TEST_EACH(a_close_by_another_thread_does_not_end_a_wait, engines, ON_EACH_ENGINE)
{
    struct holder *holder = start_holder(try_lock, F_WRLCK, 0, 1);
    struct task *waiter = start_thread(wait_request, REQUEST(F_WRLCK, 0, 1));
    wait_until_queued(waiter, 1);
    CHECK_SYS(close(open_file()));
    release(holder);
    CHECK_OK(finish(waiter));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), EAGAIN);
}

struct ring {
    int size;
    int files;
    int holding;
    int turn;
    int next_link;
    /* Runs in each link before it waits. */
    void (*prepare)(void);
};

static int open_for_link(const struct ring *ring, int link)
{
    return open_named(formatted("file%d", link % ring->files), O_RDWR);
}

/* Holds one byte, and when its turn comes waits for the next link's. */
static int be_link(void *argument)
{
    struct ring *ring = argument;
    int link = LOAD(ring->next_link);
    int next = (link + 1) % ring->size;
    CHECK_OK(try_lock(open_for_link(ring, link), F_WRLCK, link, 1));
    int fd = open_for_link(ring, next);
    CHECK_OK(try_lock(fd, F_RDLCK, 100, 1));
    if (ring->prepare != NULL)
        ring->prepare();
    ADD(ring->holding, 1);
    while (LOAD(ring->turn) <= link)
        sleep_ms(1);
    int error = wait_lock(fd, F_WRLCK, next, 1);
    CHECK_ERRNO(waitpid(-1, NULL, __WALL | WNOHANG), ECHILD);
    CHECK_EQ(signals_handled, 0);
    return error;
}

static void check_ring(int size, int files, void (*prepare)(void))
{
    struct ring *ring = SHARED(struct ring);
    struct task *links[size];
    *ring = (struct ring){.size = size, .files = files, .prepare = prepare};
    for (int link = 0; link < size; link++) {
        STORE(ring->next_link, link);
        links[link] = start_process(be_link, ring);
        WAIT_UNTIL(LOAD(ring->holding) > link);
    }
    for (int link = 0; link < size - 1; link++) {
        STORE(ring->turn, link + 1);
        wait_until_blocked(links[link]);
    }
    STORE(ring->turn, size);
    CHECK_ERROR(finish(links[size - 1]), EDEADLK);
    finish_all(links, size - 1);
}

TEST_EACH(the_request_that_closes_a_cycle_fails, engines, ON_EACH_ENGINE)
{
    check_ring(2, 1, NULL);
    check_ring(3, 3, NULL);
}

TEST(long_cycles_are_found_too, ON_TABLE)
{
    check_ring(12, 1, NULL);
    check_ring(12, 12, NULL);
    check_ring(40, 3, NULL);
}

static void open_all_descriptors(void)
{
    handle_signal(SIGCHLD, NULL, 0);
    use_up_descriptors(32);
}

static void allow_no_descriptors(void)
{
    use_up_descriptors(0);
}

TEST_EACH(cycles_are_found_with_no_descriptor_free, engines, ON_EACH_ENGINE, time_limit(10))
{
    check_ring(2, 2, open_all_descriptors);
    check_ring(4, 4, open_all_descriptors);
    check_ring(3, 3, allow_no_descriptors);
}

static int wait_with_no_descriptors_for_good(void *)
{
    int fd = open_locked(F_WRLCK, 1, 1);
    CHECK_SYS(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0}));
    return wait_lock(fd, F_WRLCK, 0, 1);
}

TEST(a_search_that_cannot_be_made_is_reported, ON_TABLE, time_limit(10))
{
    struct holder *holder = start_holder(try_lock, F_WRLCK, 0, 1);
    struct task *waiter = start_process(wait_with_no_descriptors_for_good, NULL);
    WAIT_UNTIL(strstr(case_output(), "may go unnoticed") != NULL);
    release(holder);
    CHECK_OK(finish(waiter));
}

static int read_then_write(void *)
{
    int fd = open_locked(F_RDLCK, 0, 1);
    return wait_lock(fd, F_WRLCK, 0, 1);
}

TEST_EACH(two_upgrades_are_a_cycle, engines, ON_EACH_ENGINE)
{
    int fd = open_locked(F_RDLCK, 0, 1);
    struct task *other = start_queued(1, read_then_write, NULL);
    CHECK_ERROR(wait_lock(fd, F_WRLCK, 0, 1), EDEADLK);
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    CHECK_OK(finish(other));
}

static int marker_fd;

static void lock_in_handler(int number)
{
    int saved = errno;
    int count = ADD(signals_handled, 1);
    CHECK_OK(wait_lock(marker_fd, count % 2 ? F_WRLCK : F_UNLCK, 1000, 1));
    if (count % 8 == 0)
        siglongjmp(escape, number);
    errno = saved;
}

/* POSIX lets a handler call fcntl, and jump out of one that it interrupted. */
TEST_EACH(handlers_lock_and_jump_in_the_middle_of_calls, engines, ON_EACH_ENGINE)
{
    marker_fd = open_file();
    for (int byte = 0; byte < 400; byte += 2)
        CHECK_OK(try_lock(marker_fd, F_RDLCK, byte + 2000, 1));
    handle_signal(SIGALRM, lock_in_handler, 0);
    if (sigsetjmp(escape, 1) == 0)
        CHECK_SYS(setitimer(ITIMER_REAL, &(struct itimerval){{0, 300}, {0, 300}}, NULL));
    while (LOAD(signals_handled) < 3000) {
        CHECK_OK(try_lock(marker_fd, F_WRLCK, 2000, 1));
        CHECK_OK(try_lock(marker_fd, F_RDLCK, 2000, 1));
    }
    signal(SIGALRM, SIG_IGN);
    CHECK_OK(try_lock(marker_fd, F_RDLCK, 2000, 1));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 1000, 1), signals_handled % 2 ? EAGAIN : 0);
    CHECK_OK(try_lock(marker_fd, F_UNLCK, 2004, 394));
    CHECK_OK(try_lock(marker_fd, F_UNLCK, 1000, 1));
    CHECK_STR(locks_seen_through(marker_fd), "R2000+1 R2002+1 R2398+1");
}

static void *make_a_table_and_wait(void *fds)
{
    CHECK_OK(try_lock(((int *)fds)[0], F_WRLCK, 0, 1));
    CHECK_OK(wait_lock(((int *)fds)[1], F_WRLCK, 0, 1));
    return NULL;
}

/* The deepest paths: a sweep, a reading of /proc/locks and a deadlock search. */
TEST(the_smallest_stack_is_enough, ON_TABLE)
{
    start_holder(kernel_lock, F_RDLCK, 0, 0);
    struct holder *holder = start_holder(try_lock, F_WRLCK, 0, 1);
    int fds[] = {open_named("second", O_WRONLY), open_file()};
    pthread_t thread = start_on_smallest_stack(make_a_table_and_wait, fds);
    WAIT_UNTIL(queue_length() == 1);
    sleep_ms(50);
    release(holder);
    CHECK_OK(pthread_join(thread, NULL));
}
