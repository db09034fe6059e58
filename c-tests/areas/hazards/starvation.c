/* Nobody waits for long behind threads that keep a lock busy. Waits are counted in the hogs' turns,
 * and only in those that the lock is to blame for, so a loaded machine accuses nobody. */
#include "primitives.h"

#include <sys/param.h>

enum { ATTEMPTS = 12, READERS = 4 };

static int turn_us = 200;
static int too_many_turns = 100;

struct contest {
    struct object object;
    pid_t waiter;
    int hogs;
    int turns[READERS];
    /* Hogs pause at this round, so that a starved attempt ends. */
    int last_round;
    int is_over;
    int readers_inside;
};

struct hog {
    struct contest *contest;
    int *turns;
};

/* The turns of the slowest hog: one that is preempted inside the lock holds the waiter up. */
static int rounds(struct contest *contest)
{
    int fewest = INT_MAX;
    for (int i = 0; i < contest->hogs; i++)
        fewest = MIN(fewest, LOAD(contest->turns[i]));
    return fewest;
}

/* No hog saves up turns by running ahead. */
static void count_turn(const struct hog *hog)
{
    if (LOAD(*hog->turns) == rounds(hog->contest))
        ADD(*hog->turns, 1);
}

static bool take_turn(struct contest *contest)
{
    WAIT_UNTIL(rounds(contest) < LOAD(contest->last_round));
    return !LOAD(contest->is_over);
}

static int relock_at_once(void *pointer)
{
    const struct hog *hog = pointer;
    struct contest *contest = hog->contest;
    while (take_turn(contest)) {
        int64_t asked = now_ns();
        obstruct(&contest->object);
        /* The lock was left to the waiter for a while, but the waiter got no CPU. */
        bool was_offered = now_ns() - asked >= turn_us * NS_PER_US && is_runnable(contest->waiter);
        sleep_us(turn_us);
        WAIT_UNTIL(!is_runnable(contest->waiter));
        if (!was_offered)
            count_turn(hog);
        clear_obstruction(&contest->object);
    }
    return 0;
}

/* A reader that finds itself alone stays on a little, for the next to arrive. */
static int read_overlapping(void *pointer)
{
    const struct hog *hog = pointer;
    struct contest *contest = hog->contest;
    while (take_turn(contest)) {
        CHECK_OK(pthread_rwlock_rdlock(&contest->object.rwlock));
        ADD(contest->readers_inside, 1);
        sleep_us(READERS * turn_us);
        if (LOAD(contest->readers_inside) == 1)
            sleep_us(turn_us);
        if (!is_runnable(contest->waiter))
            count_turn(hog);
        ADD(contest->readers_inside, -1);
        CHECK_OK(release(&contest->object));
    }
    return 0;
}

static void check_bounded_waiting(struct contest *contest, enum form form)
{
    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        int warm = rounds(contest) + 3;
        WAIT_UNTIL(rounds(contest) >= warm);
        int start = rounds(contest);
        STORE(contest->last_round, start + too_many_turns);
        CHECK_OK(acquire_by(&contest->object, form, (struct timespec){LONG_MAX, 0}));
        int waited = rounds(contest) - start;
        STORE(contest->last_round, INT_MAX);
        CHECK_OK(release(&contest->object));
        printf("waited %d turns\n", waited);
        CHECK_LT(waited, too_many_turns);
    }
}

static void contend(const struct primitive *primitive, int (*body)(void *), int hog_count)
{
    struct contest *contest = SHARED(struct contest);
    *contest = (struct contest){.waiter = gettid(), .hogs = hog_count, .last_round = INT_MAX};
    init_object(&contest->object, primitive);
    struct hog hogs[READERS];
    struct task *tasks[READERS];
    for (int i = 0; i < hog_count; i++) {
        hogs[i] = (struct hog){contest, &contest->turns[i]};
        tasks[i] = start_peer(primitive->shared, body, &hogs[i]);
    }
    /* A batch thread does not preempt its waker, which would get it in by luck. */
    CHECK_SYS(sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0}));
    check_bounded_waiting(contest, BLOCKING);
    if (has_form(primitive, TIMED))
        check_bounded_waiting(contest, TIMED);
    STORE(contest->is_over, true);
    finish_all(tasks, hog_count);
}

/* Real-time threads are served by priority, and a condvar's predicate is the caller's affair. */
static bool bounds_waiting(const struct primitive *primitive)
{
    if (primitive->family == READ_LOCK)
        return primitive->variety == PTHREAD_RWLOCK_DEFAULT_NP;
    return is_lock(primitive) && !is_condvar(primitive) && !has_ceiling(primitive);
}

static bool glibc_lets_hogs_barge(const struct primitive *primitive)
{
    return primitive->family != READ_LOCK && primitive->protocol != PTHREAD_PRIO_INHERIT;
}

/* A waiter for glibc's spinlock never sleeps, so the hog would wait for good. */
TEST_EACH(waiter_gets_past_a_relocking_hog, primitives, only_if(bounds_waiting(variant)),
          variant->family == SPINLOCK ? library_only() : (void)0,
          glibc_differs(glibc_lets_hogs_barge(variant) ? "starves the waiter" : NULL,
                        "waited < too_many_turns"))
{
    contend(variant, relock_at_once, 1);
}

TEST_EACH(waiter_gets_past_a_hog_without_spinning, primitives, library_only(),
          only_if(bounds_waiting(variant) && !variant->shared && variant->variety == 0),
          with_options("spin=off"))
{
    contend(variant, relock_at_once, 1);
}

/* A hog that has stood back for the other's claim has waited long enough to make its own, and so the
 * two could pass the lock to and fro over the sleeper's head. */
TEST_EACH(waiter_gets_past_two_slow_hogs, primitives, library_only(),
          only_if(bounds_waiting(variant) && !variant->shared && variant->variety == 0 &&
                  variant->family != SPINLOCK))
{
    turn_us = 2000;
    too_many_turns = 10;
    contend(variant, relock_at_once, 2);
}

TEST_EACH(writer_gets_past_overlapping_readers, primitives, only_if(variant->family == WRITE_LOCK),
          glibc_differs(variant->variety == PTHREAD_RWLOCK_DEFAULT_NP ? "starves the writer" : NULL,
                        "waited < too_many_turns"))
{
    contend(variant, read_overlapping, READERS);
}
