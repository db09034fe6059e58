/* Ordinary and absurd deadlines, for every timed call. */
#include "primitives.h"

static const struct timespec past[] = {
    {0, 0}, {1, 999999999}, {-1, 0}, {-1, 999999999}, {INT_MIN, 0}, {LONG_MIN, 0},
};
static const struct timespec malformed[] = {
    {0, -1}, {0, NS_PER_SECOND}, {LONG_MAX, LONG_MAX}, {LONG_MAX, LONG_MIN}, {0, 1L << 32},
};
/* Among them, the first seconds that overflow 64 bits of nanoseconds. */
static const struct timespec far_off[] = {
    {1L << 32, 0}, {9223372037, 0}, {18446744074, 0}, {LONG_MAX, 999999999},
};

static bool is_timed(const struct primitive *primitive)
{
    return has_form(primitive, TIMED);
}

/* Runs `body` in a peer while the object is held; the object must then still work. */
static void while_held(const struct primitive *primitive, int (*body)(void *))
{
    struct object *object = new_obstructed(primitive);
    CHECK_OK(in_peer(primitive->shared, body, object));
    clear_obstruction(object);
    CHECK_OK(try_to_pass(object));
    CHECK_OK(destroy(object));
}

static int time_out(void *object)
{
    for (enum form form = TIMED; has_form(primitive_of(object), form); form++) {
        clockid_t clock = clock_of(primitive_of(object), form);
        for (int microseconds = 3; microseconds <= 3000; microseconds *= 10) {
            struct timespec deadline = in_us(clock, microseconds);
            CHECK_ERROR(acquire_by(object, form, deadline), ETIMEDOUT);
            CHECK(has_passed(clock, deadline));
        }
    }
    return 0;
}

TEST_EACH(times_out_no_earlier_than_asked, primitives, only_if(is_timed(variant)))
{
    while_held(variant, time_out);
}

static int use_past_deadlines(void *object)
{
    for (enum form form = TIMED; has_form(primitive_of(object), form); form++) {
        for (size_t i = 0; i < COUNT_OF(past); i++)
            CHECK_ERROR(acquire_by(object, form, past[i]), ETIMEDOUT);
    }
    return 0;
}

TEST_EACH(past_or_negative_deadline_times_out, primitives, only_if(is_timed(variant)),
          glibc_differs(variant->protocol == PTHREAD_PRIO_INHERIT ? "gives EINVAL before 1970" : NULL,
                        "(EINVAL), expected"))
{
    while_held(variant, use_past_deadlines);
}

static int use_malformed_deadlines(void *object)
{
    for (enum form form = TIMED; has_form(primitive_of(object), form); form++) {
        for (size_t i = 0; i < COUNT_OF(malformed); i++)
            CHECK_ERROR(acquire_by(object, form, malformed[i]), EINVAL);
    }
    return 0;
}

TEST_EACH(nanoseconds_out_of_range_are_refused, primitives, only_if(is_timed(variant)))
{
    while_held(variant, use_malformed_deadlines);
}

static int use_other_clocks(void *object)
{
    static const clockid_t clocks[] = {
        CLOCK_PROCESS_CPUTIME_ID, CLOCK_THREAD_CPUTIME_ID, CLOCK_MONOTONIC_RAW,
        CLOCK_BOOTTIME,           CLOCK_TAI,               -1,
        INT_MAX,
    };
    for (size_t i = 0; i < COUNT_OF(clocks); i++)
        CHECK_ERROR(acquire_on_clock(object, clocks[i], past[0]), EINVAL);
    return 0;
}

TEST_EACH(other_clocks_are_refused, primitives, only_if(has_form(variant, CLOCK_MONOTONIC_TIMED)))
{
    while_held(variant, use_other_clocks);
}

TEST_EACH(free_object_is_taken_after_its_deadline, primitives,
          only_if(is_timed(variant) && !is_condvar(variant)))
{
    struct object *object = new_object(variant);
    for (enum form form = TIMED; has_form(variant, form); form++) {
        for (size_t i = 0; i < COUNT_OF(past); i++) {
            CHECK_OK(acquire_by(object, form, past[i]));
            CHECK_OK(release(object));
        }
    }
}

/* POSIX allows either answer; these are glibc's. */
TEST_EACH(free_object_with_malformed_deadline, primitives,
          only_if(is_timed(variant) && !is_condvar(variant)))
{
    bool is_checked_first = variant->family == SEMAPHORE || is_rwlock(variant);
    struct object *object = new_object(variant);
    for (enum form form = TIMED; has_form(variant, form); form++) {
        CHECK_ERROR(acquire_by(object, form, malformed[0]), is_checked_first ? EINVAL : 0);
        if (!is_checked_first)
            CHECK_OK(release(object));
    }
    CHECK_OK(try_to_pass(object));
}

struct long_wait {
    struct object *object;
    enum form form;
    struct timespec deadline;
};

static int wait_long(void *pointer)
{
    const struct long_wait *wait = pointer;
    CHECK_OK(acquire_by(wait->object, wait->form, wait->deadline));
    return release(wait->object);
}

TEST_EACH(huge_deadline_waits, primitives, only_if(is_timed(variant)))
{
    struct object *object = new_object(variant);
    for (enum form form = TIMED; has_form(variant, form); form++) {
        for (size_t i = 0; i < COUNT_OF(far_off); i++) {
            struct long_wait wait = {object, form, far_off[i]};
            obstruct(object);
            struct task *waiter = blocked(start_thread(wait_long, &wait));
            let_through(object, waiter);
        }
    }
}

TEST_EACH(sleeper_outlasts_a_timed_out_neighbour, primitives, only_if(is_timed(variant)))
{
    struct object *object = new_obstructed(variant);
    struct task *sleeper = start_waiter(object, BLOCKING);
    CHECK_OK(in_thread(time_out, object));
    let_through(object, sleeper);
}
