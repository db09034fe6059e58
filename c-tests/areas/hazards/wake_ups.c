/* Wake-ups that get lost, or go to the wrong thread. */
#include "primitives.h"

static bool signals(const struct primitive *primitive)
{
    return primitive->family == CONDVAR && primitive->variety == CLOCK_REALTIME;
}

/* The first word of the library's shared condvar is a sequence number. */
static bool has_sequence(struct object *object)
{
    const char *options = getenv("LIBRSYNC_OPTIONS");
    bool has_our_format = on_library() && options != NULL && strstr(options, "shared=rsync") != NULL;
    return has_our_format && primitive_of(object)->shared;
}

static uint32_t *sequence_of(struct object *object)
{
    return (uint32_t *)(void *)&object->condvar;
}

static void start_near_the_wrap(struct object *object)
{
    if (has_sequence(object))
        STORE(*sequence_of(object), LOAD(*sequence_of(object)) | 0xffffff00);
}

enum { PASSERS = 4, PASSES = 500000 };

static int pass_the_token(void *pointer)
{
    struct object *object = pointer;
    for (int i = 0; i < PASSES; i++) {
        CHECK_OK(pthread_mutex_lock(&object->mutex));
        while (object->is_taken)
            CHECK_OK(pthread_cond_wait(&object->condvar, &object->mutex));
        object->is_taken = true;
        CHECK_OK(pthread_mutex_unlock(&object->mutex));
        if (i % 2000 == 0)
            sleep_us(20);
        CHECK_OK(pthread_mutex_lock(&object->mutex));
        object->is_taken = false;
        CHECK_OK(pthread_mutex_unlock(&object->mutex));
        CHECK_OK(pthread_cond_signal(&object->condvar));
    }
    return 0;
}

TEST_EACH(token_is_never_lost, primitives, only_if(signals(variant)), time_limit(120))
{
    struct object *object = new_object(variant);
    start_near_the_wrap(object);
    run_together(PASSERS, variant->shared, pass_the_token, object);
    CHECK_OK(destroy(object));
}

enum { RALLY = 3000 };

/* Signals and waits at once, so each strike needs the earlier waiter to wake. */
static int play_rally(void *pointer)
{
    struct object *object = pointer;
    CHECK_OK(pthread_mutex_lock(&object->mutex));
    while (object->is_taken < RALLY) {
        int own_strike = ++object->is_taken;
        CHECK_OK(pthread_cond_signal(&object->condvar));
        while (object->is_taken == own_strike && own_strike < RALLY)
            CHECK_OK(pthread_cond_wait(&object->condvar, &object->mutex));
    }
    return pthread_mutex_unlock(&object->mutex);
}

TEST_EACH(rally_crosses_the_wrap, primitives, only_if(signals(variant)), time_limit(60))
{
    struct object *object = new_object(variant);
    start_near_the_wrap(object);
    struct task *partner = start_peer(variant->shared, play_rally, object);
    CHECK_OK(play_rally(object));
    CHECK_OK(finish(partner));
    if (has_sequence(object))
        CHECK_LT(*sequence_of(object), 0xffffff00);
}

static int signal_then_wait(void *pointer)
{
    struct object *object = pointer;
    struct timespec soon = in_ms(CLOCK_REALTIME, 2);
    CHECK_OK(pthread_mutex_lock(&object->mutex));
    object->is_taken = false;
    CHECK_OK(pthread_cond_signal(&object->condvar));
    while (pthread_cond_timedwait(&object->condvar, &object->mutex, &soon) == 0)
        continue;
    return pthread_mutex_unlock(&object->mutex);
}

static int signal_then_wait_urgently(void *object)
{
    set_priority(10);
    return signal_then_wait(object);
}

static void check_earlier_waiter_wakes(const struct primitive *primitive, int (*thief)(void *))
{
    struct object *object = new_object(primitive);
    for (int round = 0; round < 10; round++) {
        obstruct(object);
        struct task *earlier = start_waiter(object, BLOCKING);
        CHECK_OK(in_thread(thief, object));
        CHECK_OK(finish_soon(earlier));
    }
}

TEST_EACH(signal_is_not_stolen, primitives, only_if(signals(variant)))
{
    check_earlier_waiter_wakes(variant, signal_then_wait);
}

TEST_EACH(signal_is_not_stolen_by_a_higher_priority, primitives, only_if(signals(variant)))
{
    pin_to_one_cpu();
    check_earlier_waiter_wakes(variant, signal_then_wait_urgently);
}

struct crowd {
    struct object object;
    int seeds;
    int inside;
};

static void hold(struct crowd *crowd, uint64_t *seed)
{
    CHECK_EQ(ADD(crowd->inside, 1), 1);
    if (random_below(seed, 4) == 0)
        sleep_us(random_below(seed, 100));
    ADD(crowd->inside, -1);
    CHECK_OK(release(&crowd->object));
}

static int call_with_timeouts(void *pointer)
{
    struct crowd *crowd = pointer;
    const struct primitive *primitive = primitive_of(&crowd->object);
    uint64_t seed = (uint64_t)ADD(crowd->seeds, 1);
    for (int i = 0; i < 25; i++) {
        enum form form = TIMED + random_below(&seed, FORM_COUNT);
        struct timespec soon = in_us(clock_of(primitive, form), random_below(&seed, 150));
        bool is_timed = has_form(primitive, form);
        int error = is_timed ? acquire_by(&crowd->object, form, soon) : try_acquire(&crowd->object);
        if (error == 0)
            hold(crowd, &seed);
        else
            CHECK_ERROR(error, is_timed ? ETIMEDOUT : EBUSY);
    }
    return 0;
}

static int call_without_timeouts(void *pointer)
{
    struct crowd *crowd = pointer;
    uint64_t seed = (uint64_t)ADD(crowd->seeds, 1);
    for (int i = 0; i < 25; i++) {
        CHECK_OK(acquire(&crowd->object));
        hold(crowd, &seed);
    }
    return 0;
}

static int read_with_timeouts(void *pointer)
{
    struct crowd *crowd = pointer;
    for (int i = 0; i < 25; i++) {
        struct timespec soon = in_us(CLOCK_REALTIME, i * 5);
        if (pthread_rwlock_timedrdlock(&crowd->object.rwlock, &soon) == 0) {
            sleep_us(10);
            CHECK_EQ(LOAD(crowd->inside), 0);
            CHECK_OK(release(&crowd->object));
        }
    }
    CHECK_OK(pthread_rwlock_rdlock(&crowd->object.rwlock));
    return release(&crowd->object);
}

/* Rounds are short, since only a round's last wake-up has nothing to cover for its loss. */
TEST_EACH(blocked_callers_outlast_try_and_timed_ones, primitives, only_if(is_exclusive(variant)),
          time_limit(60))
{
    int (*const bodies[])(void *) = {call_without_timeouts,   call_with_timeouts, call_without_timeouts,
                                     call_with_timeouts, read_with_timeouts, read_with_timeouts};
    struct task *callers[COUNT_OF(bodies)];
    int count = is_rwlock(variant) ? 6 : 4;
    struct crowd *crowd = SHARED(struct crowd);
    init_object(&crowd->object, variant);
    for (int round = 0; round < 20; round++) {
        for (int i = 0; i < count; i++)
            callers[i] = start_thread(bodies[i], crowd);
        finish_all(callers, count);
    }
    CHECK(is_free(&crowd->object));
    CHECK_OK(destroy(&crowd->object));
}
