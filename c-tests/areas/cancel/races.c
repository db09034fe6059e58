/* A cancel that meets a signal or a post must not swallow it. */
#include "primitives.h"
#include "stepping.h"

static bool is_cancellation_point(const struct primitive *primitive)
{
    return primitive->family == SEMAPHORE || primitive->family == CONDVAR;
}

/* Like `release`, but a condvar wakes only one waiter. */
static void release_to_one(struct object *object)
{
    if (primitive_of(object)->family == SEMAPHORE) {
        CHECK_OK(release(object));
        return;
    }
    CHECK_OK(pthread_mutex_lock(&object->mutex));
    object->is_taken = false;
    CHECK_OK(pthread_mutex_unlock(&object->mutex));
    CHECK_OK(pthread_cond_signal(&object->condvar));
}

struct contender {
    struct object *object;
    enum form form;
    int has_token;
};

static int take_token(void *pointer)
{
    struct contender *contender = pointer;
    CHECK_OK(acquire_by(contender->object, contender->form, (struct timespec){LONG_MAX, 0}));
    STORE(contender->has_token, true);
    return 0;
}

static bool glibc_swallows_posts(const struct primitive *primitive)
{
    return primitive->family == SEMAPHORE && glibc_is_before(41);
}

/* The first cancellation loads the unwinder, which may sleep. */
static void rehearse_on_one_cpu(void)
{
    pin_to_one_cpu();
    struct task *rehearsal = start_thread(idle_for_ever, NULL);
    CHECK_OK(pthread_cancel(rehearsal->thread));
    finish(rehearsal);
}

/* The victim is woken, and cancelled before it gets the CPU. */
TEST_EACH(cancel_of_a_woken_waiter_loses_nothing, primitives, only_if(is_cancellation_point(variant)),
          glibc_differs(glibc_swallows_posts(variant) ? "leaves a waiter asleep beside a token" : NULL,
                        "is_finished(other_task)"))
{
    rehearse_on_one_cpu();
    struct object *object = new_obstructed(variant);
    struct contender victim = {.object = object};
    struct contender other = {.object = object};
    struct task *victim_task = blocked(start_thread(take_token, &victim));
    struct task *other_task = blocked(start_thread(take_token, &other));

    set_priority(10);
    release_to_one(object);
    CHECK_OK(pthread_cancel(victim_task->thread));
    finish(victim_task);
    if (victim.has_token)
        release_to_one(object);
    CHECK_OK(finish_soon(other_task));
}

static int lock_whole(int file, int command)
{
    return fcntl(file, command, &(struct flock){.l_type = F_WRLCK});
}

struct claim {
    int file;
    bool is_granted;
};

static int wait_for_record(void *pointer)
{
    struct claim *claim = pointer;
    CHECK_SYS(lock_whole(claim->file, F_OFD_SETLKW));
    claim->is_granted = true;
    return 0;
}

/* Before 2.41 neither glibc nor the library can tell that the system call had succeeded. */
TEST(cancel_of_a_woken_waiter_leaks_no_record_lock, only_if(!glibc_is_before(41)))
{
    rehearse_on_one_cpu();
    int own = open_named("records", O_RDWR);
    struct claim claim = {.file = open_named("records", O_RDWR)};
    CHECK_SYS(lock_whole(own, F_OFD_SETLK));
    struct task *victim = blocked(start_thread(wait_for_record, &claim));

    set_priority(10);
    CHECK_SYS(fcntl(own, F_OFD_SETLK, &(struct flock){.l_type = F_UNLCK}));
    CHECK_OK(pthread_cancel(victim->thread));
    finish(victim);
    CHECK_ERRNO(lock_whole(own, F_OFD_SETLK), claim.is_granted ? EAGAIN : 0);
}

/* Where glibc has the fault above, it would fail this by chance. */
TEST_EACH(cancel_racing_a_wake_up_loses_nothing, primitives, time_limit(60),
          only_if(is_cancellation_point(variant)),
          glibc_swallows_posts(variant) ? library_only() : (void)0)
{
    struct object *object = new_obstructed(variant);
    uint64_t seed = 1;
    for (int round = 0; round < 150; round++) {
        struct contender victim = {.object = object, .form = round % FORM_COUNT};
        struct contender other = {.object = object};
        struct task *victim_task = start_thread(take_token, &victim);
        if (random_below(&seed, 2))
            wait_until_blocked(victim_task);
        struct task *other_task = start_thread(take_token, &other);
        if (random_below(&seed, 2))
            wait_until_blocked(other_task);

        bool cancels_first = random_below(&seed, 2);
        if (cancels_first)
            CHECK_OK(pthread_cancel(victim_task->thread));
        spin_us(random_below(&seed, 30));
        release_to_one(object);
        spin_us(random_below(&seed, 30));
        if (!cancels_first)
            CHECK_OK(pthread_cancel(victim_task->thread));

        finish(victim_task);
        if (victim.has_token)
            release_to_one(object);
        CHECK_OK(finish_soon(other_task));
        CHECK_ERROR(try_acquire(object), EBUSY);
    }
    clear_obstruction(object);
    CHECK_OK(destroy(object));
}

static struct object *stepped_object;
static int handler_crossings;
static int is_waking;
static int cancellations;

static bool is_asynchronous(void)
{
    int type;
    CHECK_OK(pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &type));
    CHECK_OK(pthread_setcanceltype(type, NULL));
    return type == PTHREAD_CANCEL_ASYNCHRONOUS;
}

enum { UNWOUND = 42 };

/* Wherever a cancel would act at once, a copy of the process is cancelled there. */
static void cancel_a_copy(void)
{
    ADD(handler_crossings, 1);
    if (is_asynchronous()) {
        WAIT_UNTIL(!LOAD(is_waking));
        pid_t copy = fork();
        CHECK_SYS(copy);
        if (copy == 0) {
            pthread_cancel(pthread_self());
            _exit(1);
        }
        CHECK_EQ(wait_status(copy), W_EXITCODE(UNWOUND, 0));
        cancellations++;
    }
    ADD(handler_crossings, 1);
}

static void check_and_leave(void *)
{
    if (primitive_of(stepped_object)->family == CONDVAR)
        CHECK_OK(trylock_and_unlock(&stepped_object->mutex));
    _exit(UNWOUND);
}

static int wait_step_by_step(void *form)
{
    pthread_cleanup_push(check_and_leave, NULL);
    start_stepping(cancel_a_copy);
    CHECK_OK(acquire_by(stepped_object, *(enum form *)form, (struct timespec){LONG_MAX, 0}));
    stop_stepping();
    pthread_cleanup_pop(false);
    return 0;
}

/* An odd count means that the thread is in the handler, not in its own wait. */
static bool sleeps_in_its_wait(const struct task *task)
{
    int steps = LOAD(handler_crossings);
    return steps % 2 == 0 && is_blocked(task->id) && LOAD(handler_crossings) == steps;
}

TEST_EACH(unwinds_from_every_instruction, primitives, time_limit(60),
          only_if(is_cancellation_point(variant) && !variant->shared &&
                  variant->variety == CLOCK_REALTIME))
{
    static struct object unshared;
    stepped_object = &unshared;
    init_object(stepped_object, variant);
    obstruct(stepped_object);
    for (enum form form = BLOCKING; form <= TIMED; form++) {
        struct task *waiter = start_thread(wait_step_by_step, &form);
        WAIT_UNTIL(sleeps_in_its_wait(waiter));
        STORE(is_waking, true);
        release_to_one(stepped_object);
        STORE(is_waking, false);
        CHECK_OK(finish(waiter));
    }
    printf("cancelled at %d instructions\n", cancellations);
    /* From 2.41 on, glibc's own waits never make the thread asynchronously cancellable. */
    if (on_library() || glibc_is_before(41))
        CHECK_GE(cancellations, 4);
}
