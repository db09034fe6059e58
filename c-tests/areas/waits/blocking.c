/* What every blocking call owes its caller. */
#include "primitives.h"
#include "small_stack.h"

TEST_EACH(blocks_until_released, primitives)
{
    struct object *object = new_object(variant);
    for (enum form form = BLOCKING; has_form(variant, form); form++)
        check_hand_over(object, form);
    CHECK_OK(destroy(object));
}

/* A stale wake-up can come from an object that had the same address before. */
TEST_EACH(ignores_a_stray_wake_up, primitives)
{
    struct object *object = new_obstructed(variant);
    struct task *waiter = start_waiter(object, BLOCKING);
    make_starving(object, waiter);
    let_through(object, waiter);
    CHECK(is_free(object));
}

TEST_EACH(try_fails_only_while_held, primitives, only_if(is_lock(variant)))
{
    struct object *object = new_obstructed(variant);
    CHECK_ERROR(in_peer(variant->shared, try_to_pass, object), EBUSY);
    clear_obstruction(object);
    CHECK_OK(in_peer(variant->shared, try_to_pass, object));
}

TEST_EACH(every_sleeper_gets_through, primitives, only_if(variant->family != BARRIER))
{
    struct object *object = new_obstructed(variant);
    struct task *waiters[6];
    for (size_t i = 0; i < COUNT_OF(waiters); i++)
        waiters[i] = start_waiter(object, BLOCKING);
    clear_obstruction(object);
    finish_all(waiters, COUNT_OF(waiters));
    CHECK_OK(destroy(object));
}

enum { COUNTERS = 4, INCREMENTS = 5000 };

struct tally {
    struct object object;
    volatile long total;
};

static int count_up(void *pointer)
{
    struct tally *tally = pointer;
    for (int i = 0; i < INCREMENTS; i++) {
        CHECK_OK(acquire(&tally->object));
        long seen = tally->total;
        if (i % 1000 == 0)
            sleep_us(50);
        tally->total = seen + 1;
        CHECK_OK(release(&tally->object));
    }
    return 0;
}

static void count_together(const struct primitive *primitive)
{
    struct tally *tally = SHARED(struct tally);
    init_object(&tally->object, primitive);
    run_together(COUNTERS, primitive->shared, count_up, tally);
    CHECK_EQ(tally->total, COUNTERS * INCREMENTS);
    CHECK_OK(destroy(&tally->object));
}

TEST_EACH(excludes, primitives, only_if(is_exclusive(variant)))
{
    count_together(variant);
}

TEST_EACH(excludes_without_spinning, primitives, only_if(is_exclusive(variant)), library_only(),
          with_options("spin=off"))
{
    count_together(variant);
}

/* A futex on shared memory must be keyed by the page, not by the address. */
TEST_EACH(works_through_two_mappings, primitives, only_if(variant->shared))
{
    struct object *first = named_memory("object", sizeof *first);
    struct object *second = named_memory("object", sizeof *second);
    init_object(first, variant);
    obstruct(first);
    struct task *waiter = start_thread(pass_through, second);
    wait_until_waiting(first, waiter);
    let_through(first, waiter);
}

static void *pass_on_a_small_stack(void *object)
{
    CHECK_OK(pass_through(object));
    return NULL;
}

/* The library's per-thread storage comes out of the same space. */
TEST_EACH(waits_on_the_smallest_stack, primitives)
{
    struct object *object = new_obstructed(variant);
    pthread_t thread = start_on_smallest_stack(pass_on_a_small_stack, object);
    sleep_ms(2);
    clear_obstruction(object);
    CHECK_OK(pthread_join(thread, NULL));
}

enum { MARK = 12345 };

static int wait_and_keep_errno(void *object)
{
    const struct primitive *primitive = primitive_of(object);
    errno = MARK;
    if (is_lock(primitive))
        CHECK_ERROR(try_acquire(object), EBUSY);
    for (enum form form = TIMED; has_form(primitive, form); form++) {
        CHECK_ERROR(acquire_by(object, form, in_ms(clock_of(primitive, form), 1)), ETIMEDOUT);
        CHECK_ERROR(acquire_by(object, form, (struct timespec){0, -1}), EINVAL);
    }
    CHECK_EQ(errno, MARK);
    return 0;
}

static int pass_and_keep_errno(void *object)
{
    errno = MARK;
    CHECK_OK(pass_through(object));
    CHECK_EQ(errno, MARK);
    return 0;
}

TEST_EACH(leaves_errno_alone, primitives, only_if(variant->family != SEMAPHORE))
{
    handle_signal(SIGUSR1, NULL, 0);
    struct object *object = new_obstructed(variant);
    CHECK_OK(in_thread(wait_and_keep_errno, object));

    struct task *waiter = start_thread(pass_and_keep_errno, object);
    wait_until_waiting(object, waiter);
    send_signal(waiter, SIGUSR1);
    WAIT_UNTIL(LOAD(signals_handled) == 1);
    errno = MARK;
    let_through(object, waiter);
    CHECK_OK(destroy(object));
    CHECK_EQ(errno, MARK);
}
