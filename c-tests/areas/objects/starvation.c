/* A wait for all among rivals that never leave its objects ready together. */
#include "objects.h"

#include <sys/syscall.h>

static rsync_waitable_t *pair[2];

static rsync_waitable_t *free_mutex(void)
{
    return new_mutex(0);
}

static rsync_waitable_t *full_semaphore(void)
{
    return new_semaphore(1, 1);
}

static rsync_waitable_t *signalled_event(void)
{
    return new_event(SIGNALLED);
}

static int release_one(rsync_waitable_t *semaphore)
{
    return rsync_waitable_release(semaphore, 1, NULL);
}

static const struct kind {
    const char *name;
    rsync_waitable_t *(*create)(void);
    int (*give)(rsync_waitable_t *);
} kinds[] = {
    {"mutexes", free_mutex, rsync_waitable_unlock},
    {"semaphores", full_semaphore, release_one},
    {"events", signalled_event, rsync_waitable_set},
}, *kind;

static struct stage {
    int is_served;
    int hogs;
    int holders[2];
} *stage;

static void set_up(const struct kind *chosen)
{
    kind = chosen;
    stage = SHARED(struct stage);
    for (int i = 0; i < 2; i++)
        pair[i] = kind->create();
}

static int take_both(void *)
{
    CHECK_OK(rsync_waitable_waitall(pair, 2, NULL));
    CHECK(LOAD(stage->holders[0]) == 0 && LOAD(stage->holders[1]) == 0);
    STORE(stage->is_served, 1);
    return kind->give(pair[0]) | kind->give(pair[1]);
}

/* Two hogs share each object. One is always queued when the other lets go, and is handed it. */
static int hog(void *)
{
    int which = ADD(stage->hogs, 1) % 2;
    while (!LOAD(stage->is_served)) {
        CHECK_OK(rsync_waitable_wait(pair[which]));
        CHECK_EQ(ADD(stage->holders[which], 1), 1);
        sleep_ms(which ? 3 : 20);
        ADD(stage->holders[which], -1);
        CHECK_OK(kind->give(pair[which]));
    }
    return 0;
}

TEST_EACH(is_served_among_hogs, kinds, time_limit(20))
{
    set_up(variant);
    struct task *hogs[6];
    start_all(hogs, COUNT_OF(hogs), AS_PROCESSES, hog, NULL);
    WAIT_UNTIL(LOAD(stage->hogs) == COUNT_OF(hogs));
    WAIT_UNTIL(LOAD(stage->holders[0]) && LOAD(stage->holders[1]));
    CHECK_OK(in_process(take_both, NULL));
    finish_all(hogs, COUNT_OF(hogs));
}

/* The caller holds both objects. It lets go of each in turn and takes it back, until the waiter has
 * a claim on one, which it returns. */
static int overtake_until_claimed(const struct task *waiter)
{
    int64_t start = now_ns();
    for (int turn = 0; ms_since(start) < wait_limit_ms(); turn++) {
        CHECK_OK(kind->give(pair[turn % 2]));
        if (rsync_waitable_trywait(pair[turn % 2]) == EAGAIN)
            return turn % 2;
        sleep_us(100);
        wait_until_blocked(waiter);
    }
    FAIL("the waiter never got a turn");
}

static struct task *start_behind_caller(const struct kind *chosen)
{
    set_up(chosen);
    CHECK_OK(rsync_waitable_trywaitall(pair, 2, NULL));
    return start_blocked(take_both, NULL);
}

TEST_EACH(a_claim_ends_for_whoever_holds_the_rest, kinds)
{
    struct task *waiter = start_behind_caller(variant);
    for (int claim = 0; claim < 3; claim++)
        CHECK_OK(rsync_waitable_wait(pair[overtake_until_claimed(waiter)]));
    CHECK_OK(kind->give(pair[0]) | kind->give(pair[1]));
    CHECK_OK(finish(waiter));
}

/* The eighth claim is long enough for the stop to land in it. */
TEST_EACH(a_claimant_that_is_stopped_or_killed_keeps_nothing, kinds)
{
    struct task *waiter = start_behind_caller(variant);
    for (int claim = 0; claim < 7; claim++)
        CHECK_OK(rsync_waitable_wait(pair[overtake_until_claimed(waiter)]));
    int claimed = overtake_until_claimed(waiter);
    wait_until_blocked(waiter);
    suspend(waiter);
    /* On a slow day it is stopped inside the lock instead, which holds everyone up by design. */
    if (atoi(read_text(formatted("/proc/%d/syscall", waiter->id))) != SYS_futex_waitv)
        send_signal(waiter, SIGCONT);
    CHECK_OK(rsync_waitable_wait(pair[claimed]));
    send_signal(waiter, SIGCONT);

    claimed = overtake_until_claimed(waiter);
    kill_process(waiter);
    CHECK_OK(rsync_waitable_trywait(pair[claimed]));
}

/* A unit goes straight to another waiter, so the two `watchers` learn only that it has been there. */
static void pass_by(rsync_waitable_t *semaphore, struct task **watchers)
{
    struct task *taker = start_blocked(wait_for, semaphore);
    CHECK_OK(release_one(semaphore));
    CHECK_OK(finish(taker));
    wait_until_blocked(watchers[0]);
    wait_until_blocked(watchers[1]);
}

/* An earlier waiter's last round begins during a later one's eighth claim, and lacks only its unit. */
TEST(a_unit_taken_from_a_later_claimant_goes_back_too, time_limit(10))
{
    set_up(&kinds[1]);
    CHECK_OK(rsync_waitable_trywaitall(pair, 2, NULL));
    rsync_waitable_t *third = new_semaphore(0, 1);
    struct task *earlier[] = {START_ALL(pair[0], third), START_ALL(pair[1], third)};
    pass_by(pair[0], earlier);
    pass_by(pair[1], earlier);
    pass_by(third, earlier);
    struct task *later = start_blocked(take_both, NULL);
    for (int claim = 0; claim < 7; claim++)
        CHECK_OK(rsync_waitable_wait(pair[overtake_until_claimed(later)]));
    int claimed = overtake_until_claimed(later);
    pass_by(third, earlier);
    pass_by(third, earlier);
    CHECK_OK(rsync_waitable_wait(pair[claimed]));
}

TEST(a_claimed_unit_still_counts)
{
    struct task *waiter = start_behind_caller(&kinds[1]);
    rsync_waitable_t *semaphore = pair[overtake_until_claimed(waiter)];
    CHECK_ERROR(release_one(semaphore), EOVERFLOW);
    kill_process(waiter);
    CHECK_EQ(drain(semaphore), 1);
}

TEST(a_claimed_event_can_be_reset)
{
    struct task *waiter = start_behind_caller(&kinds[2]);
    int claimed = overtake_until_claimed(waiter);
    CHECK_OK(rsync_waitable_set(pair[claimed]));
    CHECK_OK(rsync_waitable_reset(pair[claimed]));
    CHECK_OK(rsync_waitable_set(pair[!claimed]));
    CHECK_OK(rsync_waitable_wait(pair[!claimed]));
    wait_until_blocked(waiter);
    CHECK_OK(kind->give(pair[0]) | kind->give(pair[1]));
    CHECK_OK(finish(waiter));
}

static int leave_alone(rsync_waitable_t *object)
{
    (void)object;
    return 0;
}

static int put_off(rsync_waitable_t *timer)
{
    return rsync_waitable_arm(timer, &(struct timespec){3600, 0}, NULL);
}

static const struct {
    const char *name;
    rsync_waitable_t *(*create)(unsigned flags);
    int (*keep_unready)(rsync_waitable_t *);
} never_ready[] = {
    {"an_idle_event", new_event, leave_alone},
    {"an_event_that_is_reset", new_event, rsync_waitable_reset},
    {"a_timer_that_is_put_off", new_timer, put_off},
};

TEST_EACH(nothing_is_held_back_while_waiting_for, never_ready)
{
    rsync_waitable_t *mutex = new_mutex(0);
    rsync_waitable_t *missing = variant->create(MANUAL);
    struct task *waiter = START_ALL(mutex, missing);
    for (int turn = 0; turn < 50; turn++) {
        CHECK_OK(variant->keep_unready(missing));
        CHECK_OK(rsync_waitable_trywait(mutex));
        CHECK_OK(rsync_waitable_unlock(mutex));
        wait_until_blocked(waiter);
    }
}
