/* Nobody waits for long behind threads that keep a lock busy. Waits are counted in
 * the hogs' turns, which a loaded machine stretches along with everything else. */
#include "primitives.h"

enum { TURN_US = 200, TOO_MANY_TURNS = 100, ATTEMPTS = 12, UNLUCKY_ATTEMPTS = 3, READERS = 4 };

struct contest {
    struct object object;
    int turns;
    /* Hogs pause at this turn, so that a starved attempt ends. */
    int last_turn;
    int is_over;
    int readers_inside;
};

static struct contest *new_contest(const struct primitive *primitive)
{
    struct contest *contest = SHARED(struct contest);
    init_object(&contest->object, primitive);
    contest->last_turn = INT_MAX;
    return contest;
}

static bool take_turn(struct contest *contest)
{
    WAIT_UNTIL(LOAD(contest->turns) < LOAD(contest->last_turn));
    return !LOAD(contest->is_over);
}

static int relock_at_once(void *pointer)
{
    struct contest *contest = pointer;
    while (take_turn(contest)) {
        obstruct(&contest->object);
        sleep_us(TURN_US);
        ADD(contest->turns, 1);
        clear_obstruction(&contest->object);
    }
    return 0;
}

/* A reader that finds itself alone stays on a little, for the next to arrive. */
static int read_overlapping(void *pointer)
{
    struct contest *contest = pointer;
    while (take_turn(contest)) {
        CHECK_OK(pthread_rwlock_rdlock(&contest->object.rwlock));
        ADD(contest->readers_inside, 1);
        sleep_us(READERS * TURN_US);
        if (LOAD(contest->readers_inside) == 1)
            sleep_us(TURN_US);
        ADD(contest->turns, 1);
        ADD(contest->readers_inside, -1);
        CHECK_OK(release(&contest->object));
    }
    return 0;
}

static void check_bounded_waiting(struct contest *contest, enum form form)
{
    int starved = 0;
    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        int warm = LOAD(contest->turns) + 2 * READERS;
        WAIT_UNTIL(LOAD(contest->turns) >= warm);
        int start = LOAD(contest->turns);
        STORE(contest->last_turn, start + TOO_MANY_TURNS);
        CHECK_OK(acquire_by(&contest->object, form, (struct timespec){LONG_MAX, 0}));
        int waited = LOAD(contest->turns) - start;
        STORE(contest->last_turn, INT_MAX);
        CHECK_OK(release(&contest->object));
        printf("waited %d turns\n", waited);
        starved += waited >= TOO_MANY_TURNS;
        CHECK_LE(starved, UNLUCKY_ATTEMPTS);
    }
}

static void contend(const struct primitive *primitive, int (*hog)(void *), int hog_count)
{
    struct contest *contest = new_contest(primitive);
    struct task *hogs[READERS];
    for (int i = 0; i < hog_count; i++)
        hogs[i] = start_peer(primitive->shared, hog, contest);
    /* A batch thread does not preempt its waker, which would get it in by luck. */
    CHECK_SYS(sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0}));
    check_bounded_waiting(contest, BLOCKING);
    if (has_form(primitive, TIMED))
        check_bounded_waiting(contest, TIMED);
    STORE(contest->is_over, true);
    for (int i = 0; i < hog_count; i++)
        CHECK_OK(finish(hogs[i]));
}

/* Real-time threads are served by priority, and a condvar's predicate is the caller's affair. */
static bool bounds_waiting(const struct primitive *primitive)
{
    if (primitive->family == READ_LOCK)
        return primitive->variety == PTHREAD_RWLOCK_DEFAULT_NP;
    return is_lock(primitive) && !is_condvar(primitive) && !has_ceiling(primitive);
}

TEST_EACH(waiter_gets_past_a_relocking_hog, primitives, only_if(bounds_waiting(variant)),
          glibc_differs("can starve the waiter"))
{
    contend(variant, relock_at_once, 1);
}

TEST_EACH(waiter_gets_past_a_hog_without_spinning, primitives, library_only(),
          only_if(bounds_waiting(variant) && !variant->shared && variant->variety == 0),
          with_options("spin=off"))
{
    contend(variant, relock_at_once, 1);
}

TEST_EACH(writer_gets_past_overlapping_readers, primitives, only_if(variant->family == WRITE_LOCK),
          glibc_differs(variant->variety == PTHREAD_RWLOCK_DEFAULT_NP ? "starves the writer" : NULL))
{
    contend(variant, read_overlapping, READERS);
}
