/* A signal handler jumps out of a cancellation point. The thread keeps its cancellation type. */
#include "primitives.h"
#include "stepping.h"

#include <setjmp.h>

static sigjmp_buf way_out;

static void jump(int)
{
    siglongjmp(way_out, 1);
}

static void check_type(int expected)
{
    int type;
    CHECK_OK(pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &type));
    CHECK_EQ(type, expected);
}

struct jumper {
    void (*block)(const struct jumper *);
    struct object *object;
    enum form form;
    int command;
    int type;
    bool has_signal_stack;
    int has_jumped;
    int is_cancelled;
    bool has_survived;
};

static int block_until_signalled(void *pointer)
{
    struct jumper *jumper = pointer;
    if (jumper->has_signal_stack) {
        stack_t stack = {.ss_sp = shared_memory(1 << 16), .ss_size = 1 << 16};
        CHECK_SYS(sigaltstack(&stack, NULL));
    }
    CHECK_OK(pthread_setcanceltype(jumper->type, NULL));
    if (sigsetjmp(way_out, true) == 0) {
        jumper->block(jumper);
        FAIL("the wait ended");
    }
    check_type(jumper->type);
    STORE(jumper->has_jumped, true);
    WAIT_UNTIL(LOAD(jumper->is_cancelled));
    jumper->has_survived = true;
    /* Unwinding now must not meet a clean-up handler of the abandoned wait. */
    pthread_testcancel();
    return 0;
}

static void check_jumps(struct jumper model)
{
    handle_signal(SIGUSR1, jump, SA_ONSTACK);
    for (int choice = 0; choice < 4; choice++) {
        struct jumper jumper = model;
        jumper.type = choice & 1 ? PTHREAD_CANCEL_ASYNCHRONOUS : PTHREAD_CANCEL_DEFERRED;
        jumper.has_signal_stack = choice & 2;
        struct task *task = blocked(start_thread(block_until_signalled, &jumper));
        send_signal(task, SIGUSR1);
        WAIT_UNTIL(LOAD(jumper.has_jumped));
        CHECK_OK(pthread_cancel(task->thread));
        STORE(jumper.is_cancelled, true);
        CHECK_EQ(finish(task), TASK_CANCELLED);
        CHECK(jumper.has_survived);
    }
}

static const char *glibc_before_2_41(void)
{
    return glibc_is_before(41) ? "leaves the thread asynchronously cancellable" : NULL;
}

static const struct timespec never = {.tv_sec = LONG_MAX};

static void wait_on_semaphore(const struct jumper *jumper)
{
    acquire_by(jumper->object, jumper->form, never);
}

TEST_EACH(out_of_a_semaphore, primitives, only_if(variant->family == SEMAPHORE),
          glibc_differs(glibc_before_2_41(), "type == expected"))
{
    struct object *object = new_obstructed(variant);
    for (enum form form = BLOCKING; has_form(variant, form); form++)
        check_jumps((struct jumper){.block = wait_on_semaphore, object, form});
    let_through(object, start_waiter(object, BLOCKING));
}

/* The jump leaves the mutex held, as a cancellation would, so each wait has one of its own. */
static void wait_on_condvar(const struct jumper *jumper)
{
    struct object *object = jumper->object;
    struct object *own = new_object(primitive_of(object));
    bool is_timed = jumper->form == TIMED;
    if (primitive_of(object)->family == C11_CONDVAR) {
        CHECK_EQ(mtx_lock(&own->c11_mutex), thrd_success);
        while ((is_timed ? cnd_timedwait(&object->c11_condvar, &own->c11_mutex, &never)
                         : cnd_wait(&object->c11_condvar, &own->c11_mutex)) == thrd_success)
            continue;
        return;
    }
    CHECK_OK(pthread_mutex_lock(&own->mutex));
    while ((is_timed ? pthread_cond_timedwait(&object->condvar, &own->mutex, &never)
                     : pthread_cond_wait(&object->condvar, &own->mutex)) == 0)
        continue;
}

TEST_EACH(out_of_a_condvar, primitives, only_if(is_condvar(variant)), with_options("shared=rsync"),
          glibc_differs(glibc_before_2_41(), "type == expected"))
{
    struct object *object = new_object(variant);
    for (enum form form = BLOCKING; form <= TIMED; form++)
        check_jumps((struct jumper){.block = wait_on_condvar, object, form});
    check_hand_over(object, BLOCKING);
    CHECK_OK(destroy(object));
}

static void wait_for_record(const struct jumper *jumper)
{
    int file = open_named("records", O_RDWR);
    if (jumper->command == F_LOCK)
        CHECK_SYS(lockf(file, F_LOCK, 0));
    else
        CHECK_SYS(fcntl(file, jumper->command, &(struct flock){.l_type = F_WRLCK}));
}

static const struct {
    const char *name;
    const char *options;
} engines[] = {{"kernel", NULL}, {"table", "shm_locks=%s"}};

TEST_EACH(out_of_a_record_lock, engines, with_options(variant->options),
          glibc_differs(glibc_before_2_41(), "type == expected"))
{
    CHECK_SYS(fcntl(open_named("records", O_RDWR), F_OFD_SETLK, &(struct flock){.l_type = F_WRLCK}));
    const int commands[] = {F_SETLKW, F_OFD_SETLKW, F_LOCK};
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        check_jumps((struct jumper){.block = wait_for_record, .command = commands[i]});
}

static long steps_left;

static void jump_when_due(void)
{
    int type;
    CHECK_OK(pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &type));
    CHECK_OK(pthread_setcanceltype(type, NULL));
    if (type == PTHREAD_CANCEL_ASYNCHRONOUS && steps_left-- == 0) {
        stop_stepping();
        jump(0);
    }
}

/* Each at which the thread is asynchronously cancellable, that is. */
static int jump_from_each_instruction(void *)
{
    static long steps;
    static sem_t semaphore;
    for (;; steps++) {
        CHECK_SYS(sem_init(&semaphore, 0, 0));
        steps_left = steps;
        if (sigsetjmp(way_out, true) == 0) {
            start_stepping(jump_when_due);
            int result = sem_timedwait(&semaphore, &(struct timespec){1, 0});
            stop_stepping();
            CHECK_ERRNO(result, ETIMEDOUT);
            CHECK(steps > 0 || !on_library());
            return 0;
        }
        check_type(PTHREAD_CANCEL_DEFERRED);
    }
}

TEST(out_of_any_instruction, with_options("spin=off"),
     glibc_differs(glibc_before_2_41(), "type == expected"))
{
    CHECK_OK(in_thread(jump_from_each_instruction, NULL));
}
