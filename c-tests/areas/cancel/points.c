/* Where cancellation acts and where it must not, with C clean-up handlers. */
#include "primitives.h"

static bool is_cancellation_point(const struct primitive *primitive)
{
    return primitive->family == SEMAPHORE || is_condvar(primitive);
}

struct victim {
    struct object *object;
    enum form form;
    int type;
    int state;
    bool cancels_itself;
    int has_started;
    int has_passed;
    int clean_ups;
};

static void count_clean_up(void *pointer)
{
    struct victim *victim = pointer;
    victim->clean_ups++;
}

static int wait_to_be_cancelled(void *pointer)
{
    struct victim *victim = pointer;
    int type_afterwards;
    pthread_cleanup_push(count_clean_up, victim);
    CHECK_OK(pthread_setcancelstate(victim->state, NULL));
    CHECK_OK(pthread_setcanceltype(victim->type, NULL));
    if (victim->cancels_itself)
        CHECK_OK(pthread_cancel(pthread_self()));
    STORE(victim->has_started, true);
    CHECK_OK(acquire_by(victim->object, victim->form, (struct timespec){LONG_MAX, 0}));
    CHECK_OK(pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &type_afterwards));
    CHECK_EQ(type_afterwards, victim->type);
    CHECK_OK(release(victim->object));
    victim->has_passed = true;
    CHECK_OK(pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, NULL));
    pthread_testcancel();
    pthread_cleanup_pop(false);
    return 0;
}

static struct task *start_blocked_victim(struct victim *victim)
{
    obstruct(victim->object);
    struct task *task = start_thread(wait_to_be_cancelled, victim);
    WAIT_UNTIL(LOAD(victim->has_started));
    wait_until_waiting(victim->object, task);
    return task;
}

static void check_cancelled(struct task *task, const struct victim *victim, bool has_passed)
{
    CHECK_EQ(finish(task), TASK_CANCELLED);
    CHECK_EQ(victim->clean_ups, 1);
    CHECK_EQ(victim->has_passed, has_passed);
}

static void cancel_each_form(const struct primitive *primitive, int type)
{
    struct object *object = new_object(primitive);
    for (enum form form = BLOCKING; has_form(primitive, form); form++) {
        struct victim victim = {object, form, .type = type};
        struct task *task = start_blocked_victim(&victim);
        struct task *neighbour = start_waiter(object, BLOCKING);
        CHECK_OK(pthread_cancel(task->thread));
        check_cancelled(task, &victim, false);
        clear_obstruction(object);
        CHECK_OK(finish_soon(neighbour));
        CHECK(is_free(object));
    }
    CHECK_OK(pass_through(object));
    CHECK_OK(destroy(object));
}

TEST_EACH(deferred_cancel_ends_the_wait, primitives, only_if(is_cancellation_point(variant)))
{
    cancel_each_form(variant, PTHREAD_CANCEL_DEFERRED);
}

TEST_EACH(cancel_unwinds_through_a_condvar_left_to_glibc, primitives, library_only(),
          only_if(variant->family == CONDVAR && variant->shared), with_options("shared=libc"))
{
    cancel_each_form(variant, PTHREAD_CANCEL_DEFERRED);
}

TEST_EACH(asynchronous_cancel_ends_any_wait, primitives, only_if(variant->family != BARRIER),
          glibc_differs(glibc_hands_over(variant) ? "keeps the lock for the cancelled waiter" : NULL,
                        "is_free(object) is false"))
{
    cancel_each_form(variant, PTHREAD_CANCEL_ASYNCHRONOUS);
}

TEST_EACH(asynchronous_cancel_ends_a_barrier_wait, primitives, only_if(variant->family == BARRIER))
{
    struct victim victim = {new_object(variant), .type = PTHREAD_CANCEL_ASYNCHRONOUS};
    struct task *task = start_blocked_victim(&victim);
    CHECK_OK(pthread_cancel(task->thread));
    check_cancelled(task, &victim, false);
}

static void check_cancel_is_put_off(const struct primitive *primitive, int state)
{
    struct object *object = new_object(primitive);
    for (enum form form = BLOCKING; has_form(primitive, form); form++) {
        struct victim victim = {object, form, .state = state};
        struct task *task = start_blocked_victim(&victim);
        CHECK_OK(pthread_cancel(task->thread));
        sleep_ms(2);
        wait_until_waiting(object, task);
        clear_obstruction(object);
        check_cancelled(task, &victim, true);
    }
}

TEST_EACH(other_waits_are_no_cancellation_points, primitives,
          only_if(!is_cancellation_point(variant)))
{
    check_cancel_is_put_off(variant, PTHREAD_CANCEL_ENABLE);
}

TEST_EACH(disabled_cancel_is_put_off, primitives, only_if(is_cancellation_point(variant)))
{
    check_cancel_is_put_off(variant, PTHREAD_CANCEL_DISABLE);
}

TEST_EACH(pending_cancel_acts_on_entry, primitives, only_if(is_cancellation_point(variant)))
{
    struct object *object = new_obstructed(variant);
    for (enum form form = BLOCKING; has_form(variant, form); form++) {
        struct victim victim = {object, form, .cancels_itself = true};
        check_cancelled(start_thread(wait_to_be_cancelled, &victim), &victim, false);
    }
    clear_obstruction(object);
    CHECK_OK(destroy(object));
}

TEST_EACH(pending_cancel_leaves_a_free_token, primitives, only_if(variant->family == SEMAPHORE))
{
    struct object *object = new_object(variant);
    for (enum form form = BLOCKING; form <= TIMED; form++) {
        struct victim victim = {object, form, .cancels_itself = true};
        check_cancelled(start_thread(wait_to_be_cancelled, &victim), &victim, false);
        CHECK_OK(try_to_pass(object));
    }
}

TEST_EACH(wait_keeps_the_asynchronous_type, primitives, only_if(is_cancellation_point(variant)))
{
    struct victim victim = {new_object(variant), .type = PTHREAD_CANCEL_ASYNCHRONOUS};
    struct task *task = start_blocked_victim(&victim);
    let_through(victim.object, task);
}

static int use_names_with_a_cancel_pending(void *name)
{
    CHECK_OK(pthread_cancel(pthread_self()));
    sem_t *semaphore = sem_open(name, O_CREAT, 0600, 1);
    CHECK(semaphore != SEM_FAILED);
    CHECK(sem_open(name, 0) == semaphore);
    CHECK_SYS(sem_trywait(semaphore));
    CHECK_SYS(sem_close(semaphore));
    return sem_unlink(name);
}

TEST(named_semaphore_calls_are_no_cancellation_points)
{
    CHECK_OK(in_thread(use_names_with_a_cancel_pending, strdup(object_name("a"))));
}

struct monitor {
    pthread_mutex_t *mutex;
    pthread_cond_t condvar;
};

static void check_held_and_unlock(void *pointer)
{
    pthread_mutex_t *mutex = pointer;
    CHECK_EQ(mutex->__data.__owner, gettid());
    CHECK_OK(pthread_mutex_unlock(mutex));
}

static int wait_for_ever(void *pointer)
{
    struct monitor *monitor = pointer;
    CHECK_OK(pthread_mutex_lock(monitor->mutex));
    pthread_cleanup_push(check_held_and_unlock, monitor->mutex);
    while (pthread_cond_wait(&monitor->condvar, monitor->mutex) == 0)
        continue;
    pthread_cleanup_pop(true);
    return 0;
}

TEST_EACH(clean_up_waits_for_the_mutex, mutex_kinds)
{
    struct monitor monitor = {.mutex = new_mutex(variant)};
    init_condvar(&monitor.condvar, variant->shared, CLOCK_REALTIME);
    struct task *waiter = blocked(start_thread(wait_for_ever, &monitor));
    CHECK_OK(pthread_mutex_lock(monitor.mutex));
    CHECK_OK(pthread_cancel(waiter->thread));
    sleep_ms(1);
    wait_until_blocked(waiter);
    CHECK_OK(pthread_mutex_unlock(monitor.mutex));
    CHECK_EQ(finish(waiter), TASK_CANCELLED);
    CHECK_OK(pthread_cond_destroy(&monitor.condvar));
    CHECK_OK(pthread_mutex_destroy(monitor.mutex));
}

static pthread_once_t once = PTHREAD_ONCE_INIT;
static int attempts;

static void block_the_first_time(void)
{
    if (ADD(attempts, 1) == 1)
        pause();
}

static int initialise(void *)
{
    return pthread_once(&once, block_the_first_time);
}

TEST(cancelled_initialiser_hands_over_to_a_waiter)
{
    struct task *tasks[3];
    for (size_t i = 0; i < COUNT_OF(tasks); i++)
        tasks[i] = blocked(start_thread(initialise, NULL));
    CHECK_OK(pthread_cancel(tasks[0]->thread));
    CHECK_EQ(finish(tasks[0]), TASK_CANCELLED);
    CHECK_OK(finish(tasks[1]));
    CHECK_OK(finish(tasks[2]));
    CHECK_EQ(attempts, 2);
}
