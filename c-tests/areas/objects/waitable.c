#include "filters.h"
#include "objects.h"

TEST(a_mutex_is_recursive_and_has_an_owner)
{
    rsync_waitable_t *mutex = new_mutex(OWNED);
    CHECK_OK(rsync_waitable_wait(mutex));
    CHECK_ERROR(in_thread(try_for, mutex), EAGAIN);
    CHECK_ERROR(in_process(unlock_waitable, mutex), EPERM);
    struct task *waiter = start_blocked(wait_for, mutex);
    CHECK_OK(rsync_waitable_unlock(mutex));
    CHECK_ERROR(in_thread(try_for, mutex), EAGAIN);
    CHECK_OK(rsync_waitable_unlock(mutex));
    CHECK_ERROR(rsync_waitable_unlock(mutex), EPERM);
    CHECK_OK(finish(waiter));
}

static int take_twice(void *mutex)
{
    return rsync_waitable_wait(mutex) || rsync_waitable_wait(mutex);
}

static int take_and_execute(void *mutex)
{
    CHECK_OK(rsync_waitable_wait(mutex));
    execlp("true", "true", (char *)NULL);
    return errno;
}

static void check_abandoned_once(rsync_waitable_t *mutex)
{
    CHECK_ERROR(rsync_waitable_trywait(mutex), EOWNERDEAD);
    CHECK_OK(rsync_waitable_unlock(mutex));
    CHECK_ERROR(rsync_waitable_unlock(mutex), EPERM);
    CHECK_OK(rsync_waitable_trywait(mutex));
    CHECK_OK(rsync_waitable_unlock(mutex));
}

TEST(an_owner_that_ended_is_reported_once)
{
    rsync_waitable_t *mutex = new_mutex(0);
    CHECK_OK(in_thread(take_twice, mutex));
    check_abandoned_once(mutex);
    CHECK_OK(in_process(take_twice, mutex));
    check_abandoned_once(mutex);
    CHECK_OK(in_process(take_and_execute, mutex));
    check_abandoned_once(mutex);
}

static int own_with_waiting_thread(void *mutex)
{
    CHECK_OK(rsync_waitable_wait(mutex));
    wait_until_blocked(start_thread(wait_for, mutex));
    stay_until_killed();
}

TEST(a_death_is_noticed_when_the_first_waiter_dies_too)
{
    for (int round = 0; round < 20; round++) {
        rsync_waitable_t *mutex = new_mutex(0);
        struct task *owner = start_blocked(own_with_waiting_thread, mutex);
        struct task *second = start_blocked(wait_for, mutex);
        struct task *third = start_blocked(wait_for, mutex);
        kill_process(owner);
        CHECK_ERROR(finish(second), EOWNERDEAD);
        CHECK_ERROR(finish(third), EOWNERDEAD);
    }
}

TEST(a_mutex_stays_owned_when_its_handle_is_closed)
{
    const char *name = object_name("mutex");
    rsync_waitable_t *mutex;
    rsync_waitable_t *loser;
    CHECK_OK(rsync_waitable_create_mutex(name, 0600, OWNED, &mutex));
    CHECK_ERROR(rsync_waitable_create_mutex(name, 0600, OWNED, &loser), EEXIST);
    CHECK_OK(rsync_waitable_close(mutex));
    CHECK_OK(rsync_waitable_open(name, &mutex));
    CHECK_ERROR(in_thread(try_for, mutex), EAGAIN);
    CHECK_OK(rsync_waitable_unlock(mutex));
    CHECK_OK(rsync_waitable_close(mutex));
    CHECK(!strstr(read_text("/proc/self/maps"), "/dev/shm/"));
}

TEST(a_semaphore_has_a_maximum_and_tells_its_count)
{
    rsync_waitable_t *semaphore = new_semaphore(1, 5);
    unsigned earlier = 99;
    CHECK_ERROR(rsync_waitable_release(semaphore, 5, &earlier), EOVERFLOW);
    CHECK_ERROR(rsync_waitable_release(semaphore, UINT_MAX, &earlier), EOVERFLOW);
    CHECK_ERROR(rsync_waitable_release(semaphore, 0, &earlier), EINVAL);
    CHECK_EQ(earlier, 99);
    CHECK_OK(rsync_waitable_release(semaphore, 4, &earlier));
    CHECK_EQ(earlier, 1);
    CHECK_EQ(drain(semaphore), 5);
}

static int give(rsync_waitable_t *object)
{
    int error = rsync_waitable_set(object);
    return error == EINVAL ? rsync_waitable_release(object, 1, NULL) : error;
}

TEST(quick_signals_release_one_waiter_each_in_order)
{
    rsync_waitable_t *objects[] = {new_event(0), new_semaphore(0, 1)};
    for (size_t kind = 0; kind < COUNT_OF(objects); kind++) {
        struct task *waiters[4];
        for (size_t i = 0; i < COUNT_OF(waiters); i++)
            waiters[i] = start_blocked(wait_for, objects[kind]);
        for (int i = 0; i < 3; i++)
            CHECK_OK(give(objects[kind]));
        CHECK_ERROR(rsync_waitable_trywait(objects[kind]), EAGAIN);
        finish_all(waiters, 3);
        wait_until_blocked(waiters[3]);
        CHECK_OK(give(objects[kind]));
        CHECK_OK(finish(waiters[3]));
    }
}

TEST(an_auto_reset_event_does_not_count)
{
    rsync_waitable_t *event = new_event(SIGNALLED);
    CHECK_OK(rsync_waitable_set(event));
    CHECK_EQ(drain(event), 1);
}

TEST(a_manual_reset_event_releases_everyone_even_if_reset_at_once)
{
    rsync_waitable_t *event = new_event(MANUAL);
    struct task *first = start_blocked(wait_for, event);
    struct task *second = start_blocked(wait_for, event);
    CHECK_OK(rsync_waitable_set(event));
    CHECK_OK(rsync_waitable_trywait(event));
    CHECK_OK(rsync_waitable_trywait(event));
    CHECK_OK(rsync_waitable_reset(event));
    CHECK_OK(finish(first));
    CHECK_OK(finish(second));
    CHECK_ERROR(rsync_waitable_trywait(event), EAGAIN);
}

TEST(a_killed_or_suspended_waiter_is_passed_over)
{
    rsync_waitable_t *mutex = new_mutex(OWNED);
    struct task *killed = start_blocked(wait_for, mutex);
    struct task *suspended = start_blocked(wait_for, mutex);
    struct task *third = start_blocked(wait_for, mutex);
    struct task *fourth = start_blocked(wait_for, mutex);
    kill_process(killed);
    /* That death woke it, and it must not be stopped while it has the object's inner lock. */
    wait_until_blocked(suspended);
    suspend(suspended);
    CHECK_OK(rsync_waitable_unlock(mutex));
    CHECK_OK(finish(third));
    CHECK_ERROR(finish(fourth), EOWNERDEAD);
    send_signal(suspended, SIGCONT);
    CHECK_ERROR(finish(suspended), EOWNERDEAD);
}

static struct timespec milliseconds(long count)
{
    return (struct timespec){count / 1000, count % 1000 * NS_PER_MS};
}

static void arm(rsync_waitable_t *timer, long delay_ms, long period_ms)
{
    struct timespec delay = milliseconds(delay_ms);
    struct timespec period = milliseconds(period_ms);
    CHECK_OK(rsync_waitable_arm(timer, &delay, &period));
}

static int wait_briefly(rsync_waitable_t *object, clockid_t clock)
{
    struct timespec deadline = in_ms(clock, 20);
    int error = rsync_waitable_clockwait(object, clock, &deadline);
    CHECK(error != ETIMEDOUT || has_passed(clock, deadline));
    return error;
}

TEST(a_one_shot_timer_fires_once_and_never_early)
{
    rsync_waitable_t *timer = new_timer(0);
    struct task *waiter = start_blocked(wait_for, timer);
    int64_t start = now_ns();
    arm(timer, 30, 0);
    CHECK_OK(finish(waiter));
    CHECK_GE(ms_since(start), 30);
    CHECK_ERROR(wait_briefly(timer, CLOCK_MONOTONIC), ETIMEDOUT);

    CHECK_OK(rsync_waitable_arm(timer, &(struct timespec){INT64_MAX, 0}, NULL));
    CHECK_ERROR(wait_briefly(timer, CLOCK_REALTIME), ETIMEDOUT);
    arm(timer, 5, 0);
    CHECK_OK(rsync_waitable_clockwait(timer, CLOCK_REALTIME, &(struct timespec){INT64_MAX, 0}));
}

TEST(a_periodic_timer_merges_missed_periods)
{
    rsync_waitable_t *timer = new_timer(0);
    int64_t start = now_ns();
    arm(timer, 5, 5);
    for (int tick = 0; tick < 6; tick++)
        CHECK_OK(rsync_waitable_wait(timer));
    CHECK_GE(ms_since(start), 30);
    sleep_ms(20);
    CHECK_OK(rsync_waitable_disarm(timer));
    CHECK_EQ(drain(timer), 1);
    CHECK_ERROR(wait_briefly(timer, CLOCK_MONOTONIC), ETIMEDOUT);
}

TEST(a_manual_reset_timer_stays_signalled_until_armed_again)
{
    rsync_waitable_t *timer = new_timer(MANUAL);
    struct task *first = start_blocked(wait_for, timer);
    struct task *second = start_blocked(wait_for, timer);
    arm(timer, 0, 0);
    CHECK_OK(rsync_waitable_trywait(timer));
    CHECK_OK(rsync_waitable_trywait(timer));
    arm(timer, 1000000, 0);
    CHECK_ERROR(rsync_waitable_trywait(timer), EAGAIN);
    CHECK_OK(finish(first));
    CHECK_OK(finish(second));
}

TEST(signals_do_not_end_a_wait)
{
    rsync_waitable_t *event = new_event(0);
    handle_signal(SIGUSR1, NULL, 0);
    struct task *waiter = blocked(start_thread(wait_for, event));
    send_signal(waiter, SIGUSR1);
    WAIT_UNTIL(LOAD(signals_handled) == 1);
    wait_until_blocked(waiter);
    CHECK_OK(rsync_waitable_set(event));
    CHECK_OK(finish(waiter));
}

static rsync_waitable_t *crossed[2];

static int cross(void *)
{
    CHECK_OK(rsync_waitable_wait(crossed[1]));
    return rsync_waitable_wait(crossed[0]);
}

ROLE(deadlock)
{
    CHECK(freopen(argument, "w", stderr));
    crossed[0] = new_mutex(OWNED);
    crossed[1] = new_mutex(0);
    wait_until_blocked(start_thread(cross, NULL));
    return rsync_waitable_wait(crossed[1]);
}

TEST(a_cycle_of_mutexes_is_reported, with_options("deadlock=report"))
{
    const char *report = case_path("report");
    CHECK_SYS(creat(report, 0600));
    struct task *stuck = start_role("deadlock", report, SAME_AS_CASE);
    WAIT_UNTIL(strstr(read_text(report), "2 threads wait for each other"));
    kill_process(stuck);
}

TEST(bad_arguments)
{
    rsync_waitable_t *object;
    struct timespec zero = {0};
    CHECK_ERROR(rsync_waitable_create_mutex(NULL, 0, MANUAL, &object), EINVAL);
    CHECK_ERROR(rsync_waitable_create_event(NULL, 0, OWNED, &object), EINVAL);
    CHECK_ERROR(rsync_waitable_create_timer(NULL, 0, SIGNALLED, &object), EINVAL);
    CHECK_ERROR(rsync_waitable_create_semaphore(NULL, 0, 0, 0, &object), EINVAL);
    CHECK_ERROR(rsync_waitable_create_semaphore(NULL, 0, 2, 1, &object), EINVAL);
    object = new_timer(0);
    CHECK_ERROR(rsync_waitable_arm(object, NULL, NULL), EINVAL);
    CHECK_ERROR(rsync_waitable_arm(object, &(struct timespec){-1, 0}, NULL), EINVAL);
    CHECK_ERROR(rsync_waitable_arm(object, &zero, &(struct timespec){0, NS_PER_SECOND}), EINVAL);
    CHECK_ERROR(rsync_waitable_clockwait(object, CLOCK_PROCESS_CPUTIME_ID, &zero), EINVAL);
    CHECK_ERROR(rsync_waitable_set(object), EINVAL);
    CHECK_ERROR(rsync_waitable_reset(object), EINVAL);
    CHECK_ERROR(rsync_waitable_unlock(object), EINVAL);
    CHECK_ERROR(rsync_waitable_release(object, 1, NULL), EINVAL);
    CHECK_ERROR(rsync_waitable_trywait(object), EAGAIN);
    CHECK_ERROR(rsync_waitable_arm(new_event(0), &zero, NULL), EINVAL);
    CHECK_ERROR(rsync_waitable_disarm(new_mutex(0)), EINVAL);
}

TEST(an_old_kernel_gets_enosys)
{
    rsync_waitable_t *event;
    refuse_calls(SYS_futex_waitv, ENOSYS);
    CHECK_ERROR(rsync_waitable_create_event(object_name("event"), 0600, 0, &event), ENOSYS);
    CHECK_ERROR(rsync_waitable_unlink(object_name("event")), ENOENT);

    rsync_channel_t *channel = new_number_channel();
    struct task *caller = start_blocked(call_with_seven, channel);
    CHECK_OK(reply_with(channel, receive_request(channel), 8));
    CHECK_EQ(finish(caller), 8);
}
