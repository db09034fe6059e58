/* Waiters that are killed, or held up in a signal handler, at the worst time. */
#include "primitives.h"

static void check_ends(struct task *task)
{
    CHECK_OK(finish_soon(task));
}

static int signal_one(void *pointer)
{
    struct object *object = pointer;
    CHECK_OK(pthread_mutex_lock(&object->mutex));
    object->is_taken = false;
    CHECK_OK(pthread_cond_signal(&object->condvar));
    return pthread_mutex_unlock(&object->mutex);
}

static int signal_all(void *object)
{
    return release(object);
}

static int destroy_object(void *object)
{
    return destroy(object);
}

static const struct waking {
    const char *name;
    int (*wake)(void *);
} wakings[] = {{"signal", signal_one}, {"broadcast", signal_all}};

TEST_EACH(condvar_wakes_the_live_waiter, wakings,
          glibc_differs(glibc_is_before(41) ? "loses the wake-up, or blocks" : NULL,
                        "is_finished(task)"),
          with_options("shared=rsync"))
{
    struct object *object = new_object(find_primitive(CONDVAR, true));
    for (int round = 0; round < 5; round++) {
        obstruct(object);
        kill_process(start_waiter(object, BLOCKING));
        kill_process(start_waiter(object, TIMED));
        struct task *survivor = start_waiter(object, BLOCKING);
        check_ends(start_thread(variant->wake, object));
        check_ends(survivor);
    }
}

static int destroy_condvar(void *condvar)
{
    return pthread_cond_destroy(condvar);
}

TEST(condvar_with_a_dead_waiter_can_be_destroyed, glibc_differs("blocks", "is_finished(task)"),
     with_options("shared=rsync"))
{
    struct object *object = new_obstructed(find_primitive(CONDVAR, true));
    kill_process(start_waiter(object, BLOCKING));
    check_ends(start_thread(destroy_condvar, &object->condvar));
}

TEST_EACH(killed_waiter_holds_nobody_up, primitives,
          only_if(variant->shared && is_lock(variant) && !is_condvar(variant)),
          glibc_differs(glibc_hands_over(variant) ? "keeps the lock for the dead waiter" : NULL,
                        "is_free(object) is false"))
{
    struct object *object = new_obstructed(variant);
    struct task *victim = start_waiter(object, BLOCKING);
    make_starving(object, victim);
    struct task *survivor = start_waiter(object, BLOCKING);
    kill_process(victim);
    clear_obstruction(object);
    check_ends(survivor);
    CHECK(is_free(object));
    pass_many_times(object);
    check_ends(start_thread(destroy_object, object));
}

static struct task *start_thread_to_suspend(struct object *object)
{
    struct task *waiter = start_thread(pass_through, object);
    make_starving(object, waiter);
    return waiter;
}

static void resume(struct task *task)
{
    resume_threads();
    check_ends(task);
}

static const char *glibc_with_a_suspended_waiter(const struct primitive *primitive)
{
    if (is_condvar(primitive))
        return glibc_is_before(41) ? "blocks a later broadcast" : NULL;
    return glibc_hands_over(primitive) ? "hands the lock to the suspended waiter" : NULL;
}

TEST_EACH(suspended_waiter_holds_nobody_up, primitives, only_if(is_lock(variant)),
          glibc_differs(glibc_with_a_suspended_waiter(variant),
                        is_condvar(variant) ? "still running" : "is_free(object) is false"))
{
    struct object *object = new_obstructed(variant);
    struct task *suspended = start_thread_to_suspend(object);
    suspend_thread(suspended, SA_RESTART);
    for (int round = 0; round < 3; round++) {
        struct task *other = start_waiter(object, BLOCKING);
        clear_obstruction(object);
        check_ends(other);
        CHECK(is_free(object));
        check_ends(start_thread(pass_many_times, object));
        obstruct(object);
    }
    clear_obstruction(object);
    resume(suspended);
}

/* The release wakes a waiter that goes straight into its handler, and so passes nothing on. Returns
 * the waiter behind it. */
static struct task *lose_a_wake_up(const struct primitive *primitive, struct task **suspended)
{
    pin_to_one_cpu();
    struct object *object = new_obstructed(primitive);
    *suspended = start_thread_to_suspend(object);
    struct task *other = start_waiter(object, BLOCKING);
    set_priority(10);
    clear_obstruction(object);
    suspend_thread(*suspended, SA_RESTART);
    return other;
}

/* A semaphore is left out: its sleep can have no time limit, or SA_RESTART would not apply. */
TEST_EACH(waiter_suspended_as_it_wakes_holds_nobody_up, primitives,
          only_if((variant->family == MUTEX || variant->family == WRITE_LOCK) &&
                  variant->protocol == PTHREAD_PRIO_NONE && variant->variety == 0),
          glibc_differs("leaves the others asleep",
                        "is_finished(task)"), needs_rechecks())
{
    struct task *suspended;
    check_ends(lose_a_wake_up(variant, &suspended));
    resume(suspended);
}

/* Shows that no re-check hides a lost wake-up from the other cases. */
TEST_EACH(missing_wake_up_lasts_in_these_tests, primitives,
          only_if(variant->family == MUTEX && variant->protocol == PTHREAD_PRIO_NONE &&
                  variant->variety == 0 && !variant->shared && !variant->robust))
{
    struct task *suspended;
    struct task *other = lose_a_wake_up(variant, &suspended);
    sleep_ms(600);
    CHECK(!is_finished(other));
    resume(suspended);
    check_ends(other);
}

TEST_EACH(suspended_writer_does_not_stop_readers, primitives,
          only_if(variant->family == WRITE_LOCK && variant->variety == PTHREAD_RWLOCK_DEFAULT_NP),
          glibc_differs("hands the lock to the suspended waiter",
                        "(ETIMEDOUT), expected 0"))
{
    struct object *object = new_object(variant);
    CHECK_OK(pthread_rwlock_rdlock(&object->rwlock));
    struct task *writer = start_thread_to_suspend(object);
    suspend_thread(writer, SA_RESTART);
    CHECK_OK(release(object));
    struct timespec deadline = in_ms(CLOCK_REALTIME, wait_limit_ms());
    for (int i = 0; i < 100000; i++) {
        CHECK_OK(pthread_rwlock_timedrdlock(&object->rwlock, &deadline));
        CHECK_OK(release(object));
    }
    resume(writer);
}

TEST_EACH(suspended_waiter_does_not_stop_the_next_round, primitives,
          only_if(variant->family == BARRIER))
{
    struct object *object = new_object(variant);
    struct task *suspended = start_thread_to_suspend(object);
    suspend_thread(suspended, SA_RESTART);
    CHECK_OK(acquire(object));
    for (int round = 0; round < 4; round++) {
        struct task *other = start_waiter(object, BLOCKING);
        CHECK_OK(acquire(object));
        check_ends(other);
    }
    resume(suspended);
}

TEST_EACH(suspended_waiter_does_not_stop_other_callers, primitives, only_if(variant->family == ONCE))
{
    struct object *object = new_obstructed(variant);
    struct task *suspended = start_thread_to_suspend(object);
    suspend_thread(suspended, SA_RESTART);
    struct task *other = start_waiter(object, BLOCKING);
    clear_obstruction(object);
    check_ends(other);
    resume(suspended);
}
