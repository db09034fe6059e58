/* An object is unmapped the moment another thread can know that it is free.
 * The releasing thread is stepped, so that moment is met exactly. */
#include "primitives.h"
#include "stepping.h"

static struct object *object;
static struct task *taker;
static int is_freed;
static int attempts;

/* Stays mapped without access, so nothing else can appear at the address. */
static void revoke_page(void *page)
{
    CHECK_SYS(mprotect(page, 1, PROT_NONE));
}

static void free_object(void)
{
    CHECK_OK(destroy(object));
    revoke_page(object);
    STORE(is_freed, true);
}

static int keep_trying(void *)
{
    while (try_to_pass(object) != 0) {
        ADD(attempts, 1);
        sleep_us(20);
    }
    free_object();
    return 0;
}

static void let_the_taker_try(void)
{
    int before = LOAD(attempts);
    WAIT_UNTIL(LOAD(is_freed) || LOAD(attempts) >= before + 2);
}

static void release_step_by_step(void (*between_instructions)(void))
{
    bool is_barrier = primitive_of(object)->family == BARRIER;
    start_stepping(between_instructions);
    int error = is_barrier ? acquire(object) : release(object);
    stop_stepping();
    CHECK_OK(error);
    CHECK_OK(finish(taker));
    CHECK(is_freed);
}

TEST_EACH(by_a_thread_that_tries, primitives, only_if(is_lock(variant) && !is_condvar(variant)))
{
    object = new_obstructed(variant);
    taker = start_thread(keep_trying, NULL);
    release_step_by_step(let_the_taker_try);
}

static int wait_then_free(void *)
{
    CHECK_OK(pass_through(object));
    free_object();
    return 0;
}

/* A signal makes the sleeper look at the object again, as any spurious wake-up may. */
static void let_the_sleeper_look(void)
{
    if (LOAD(is_freed))
        return;
    int before = LOAD(signals_handled);
    send_signal(taker, SIGUSR1);
    WAIT_UNTIL(LOAD(is_freed) || LOAD(signals_handled) > before);
    /* It may instead spin until the stepped thread moves on. */
    int64_t start = now_ns();
    while (!LOAD(is_freed) && !is_blocked(taker->id) && ms_since(start) < 2)
        sleep_us(20);
}

static void release_to_a_sleeper(void)
{
    handle_signal(SIGUSR1, NULL, SA_RESTART);
    taker = blocked(start_thread(wait_then_free, NULL));
    release_step_by_step(let_the_sleeper_look);
}

TEST_EACH(by_a_sleeper, primitives, only_if(variant->family != ONCE && variant->family != SPINLOCK),
          time_limit(60),
          glibc_differs(has_ceiling(variant) ? "reads the mutex after releasing it" : NULL,
                        "SIGSEGV"))
{
    object = new_obstructed(variant);
    release_to_a_sleeper();
}

TEST_EACH(by_a_writer_after_the_last_reader, primitives, only_if(variant->family == WRITE_LOCK))
{
    object = new_object(variant);
    CHECK_OK(pthread_rwlock_rdlock(&object->rwlock));
    release_to_a_sleeper();
}

struct element {
    pthread_mutex_t mutex;
    pthread_cond_t *condvar;
    int waiting;
    bool is_deleted;
};

static int wait_for_deletion(void *pointer)
{
    struct element *element = pointer;
    CHECK_OK(pthread_mutex_lock(&element->mutex));
    ADD(element->waiting, 1);
    while (!element->is_deleted)
        CHECK_OK(pthread_cond_wait(element->condvar, &element->mutex));
    return pthread_mutex_unlock(&element->mutex);
}

/* POSIX's own example: a condvar may go as soon as its waiters are unblocked. */
TEST_EACH(by_the_thread_that_broadcasts, primitives,
          only_if(variant->family == CONDVAR && variant->variety == CLOCK_REALTIME))
{
    for (int round = 0; round < 200; round++) {
        struct element element = {PTHREAD_MUTEX_INITIALIZER, .condvar = SHARED(pthread_cond_t)};
        struct task *waiters[3];
        init_condvar(element.condvar, variant->shared, CLOCK_REALTIME);
        start_all(waiters, COUNT_OF(waiters), AS_THREADS, wait_for_deletion, &element);
        WAIT_UNTIL(LOAD(element.waiting) == COUNT_OF(waiters));
        CHECK_OK(pthread_mutex_lock(&element.mutex));
        element.is_deleted = true;
        CHECK_OK(pthread_cond_broadcast(element.condvar));
        CHECK_OK(pthread_mutex_unlock(&element.mutex));
        CHECK_OK(pthread_cond_destroy(element.condvar));
        revoke_page(element.condvar);
        finish_all(waiters, COUNT_OF(waiters));
    }
}

/* The limit is for a destroy that waits for this thread. */
static void stay_until_freed(int)
{
    ADD(attempts, 1);
    for (int64_t start = now_ns(); !LOAD(is_freed) && ms_since(start) < 100;)
        sleep_ms(1);
}

TEST_EACH(while_a_waiter_is_out_of_the_kernel, primitives,
          only_if(variant->family == CONDVAR && variant->variety == CLOCK_REALTIME))
{
    struct element element = {PTHREAD_MUTEX_INITIALIZER, .condvar = SHARED(pthread_cond_t)};
    init_condvar(element.condvar, variant->shared, CLOCK_REALTIME);
    handle_signal(SIGUSR1, stay_until_freed, SA_RESTART);
    struct task *waiter = blocked(start_thread(wait_for_deletion, &element));
    send_signal(waiter, SIGUSR1);
    WAIT_UNTIL(LOAD(attempts) > 0);
    element.is_deleted = true;
    CHECK_OK(pthread_cond_broadcast(element.condvar));
    CHECK_OK(pthread_cond_destroy(element.condvar));
    revoke_page(element.condvar);
    STORE(is_freed, true);
    CHECK_OK(finish(waiter));
}

static int meet_and_free_if_serial(void *barrier)
{
    if (pthread_barrier_wait(barrier) == PTHREAD_BARRIER_SERIAL_THREAD) {
        CHECK_OK(pthread_barrier_destroy(barrier));
        revoke_page(barrier);
    }
    return 0;
}

TEST_EACH(by_the_serial_thread, primitives, only_if(variant->family == BARRIER))
{
    for (int round = 0; round < 200; round++) {
        pthread_barrier_t *barrier = SHARED(pthread_barrier_t);
        struct task *others[3];
        init_barrier(barrier, variant->shared, COUNT_OF(others) + 1);
        start_all(others, COUNT_OF(others), AS_THREADS, meet_and_free_if_serial, barrier);
        CHECK_OK(meet_and_free_if_serial(barrier));
        finish_all(others, COUNT_OF(others));
    }
}
