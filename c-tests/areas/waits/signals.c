/* Signal handlers that run during a wait. Only a semaphore may report them. */
#include "primitives.h"

static int *handled;

static void count_signal(int)
{
    ADD(*handled, 1);
}

static void install_handler(int flags)
{
    handled = SHARED(int);
    handle_signal(SIGUSR1, count_signal, flags);
}

static void interrupt(const struct task *task)
{
    int before = LOAD(*handled);
    send_signal(task, SIGUSR1);
    WAIT_UNTIL(LOAD(*handled) > before);
}

static void check_wait_continues(struct object *object, enum form form)
{
    obstruct(object);
    struct task *waiter = start_waiter(object, form);
    for (int i = 0; i < 3; i++) {
        interrupt(waiter);
        wait_until_waiting(object, waiter);
    }
    let_through(object, waiter);
}

TEST_EACH(wait_continues_after_a_handler, primitives, only_if(variant->family != SEMAPHORE))
{
    struct object *object = new_object(variant);
    for (enum form form = BLOCKING; has_form(variant, form); form++) {
        install_handler(0);
        check_wait_continues(object, form);
        install_handler(SA_RESTART);
        check_wait_continues(object, form);
    }
}

static void check_wait_is_interrupted(struct object *object, enum form form)
{
    obstruct(object);
    struct task *waiter = start_waiter(object, form);
    /* Long enough for a waiter to have claimed its turn. */
    sleep_ms(5);
    wait_until_blocked(waiter);
    interrupt(waiter);
    CHECK_ERROR(finish_soon(waiter), EINTR);
    CHECK_ERROR(try_acquire(object), EBUSY);
    clear_obstruction(object);
}

TEST_EACH(handler_gives_eintr, primitives, only_if(variant->family == SEMAPHORE))
{
    struct object *object = new_object(variant);
    install_handler(0);
    for (enum form form = BLOCKING; has_form(variant, form); form++)
        check_wait_is_interrupted(object, form);
}

TEST_EACH(sa_restart_restarts_an_untimed_wait, primitives, only_if(variant->family == SEMAPHORE))
{
    install_handler(SA_RESTART);
    check_wait_continues(new_object(variant), BLOCKING);
}

/* Linux restarts no wait that has a timeout. */
TEST_EACH(sa_restart_leaves_a_timed_wait_interrupted, primitives,
          only_if(variant->family == SEMAPHORE))
{
    struct object *object = new_object(variant);
    install_handler(SA_RESTART);
    for (enum form form = TIMED; has_form(variant, form); form++)
        check_wait_is_interrupted(object, form);
}

static int time_out_once(void *object)
{
    clockid_t clock = clock_of(primitive_of(object), TIMED);
    struct timespec deadline = in_ms(clock, 15);
    int error;
    do
        error = acquire_by(object, TIMED, deadline);
    while (error == EINTR && primitive_of(object)->family == SEMAPHORE);
    CHECK(has_passed(clock, deadline));
    return error;
}

TEST_EACH(handlers_do_not_move_the_deadline, primitives, only_if(has_form(variant, TIMED)))
{
    struct object *object = new_obstructed(variant);
    install_handler(0);
    struct task *waiter = start_thread(time_out_once, object);
    while (!is_finished(waiter)) {
        send_signal(waiter, SIGUSR1);
        sleep_us(200);
    }
    CHECK_ERROR(finish(waiter), ETIMEDOUT);
}

TEST_EACH(wait_continues_after_stop_and_continue, primitives, only_if(variant->shared))
{
    struct object *object = new_object(variant);
    for (enum form form = BLOCKING; has_form(variant, form); form++) {
        obstruct(object);
        struct task *waiter = start_waiter(object, form);
        stop_process(waiter);
        send_signal(waiter, SIGCONT);
        wait_until_waiting(object, waiter);
        let_through(object, waiter);
    }
}
