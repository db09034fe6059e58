/* Futex calls that the kernel refuses. A wait then gives an error and leaves its object usable. */
#include "filters.h"
#include "primitives.h"

#include <linux/futex.h>

enum { LOCK_PI2 = 13, HOUR_MS = 3600 * 1000 };

#define BIT(operation) (1u << (operation))
#define INHERITING_WAITS (BIT(FUTEX_LOCK_PI) | BIT(LOCK_PI2))
#define INHERITING_CALLS (INHERITING_WAITS | BIT(FUTEX_TRYLOCK_PI) | BIT(FUTEX_UNLOCK_PI))
#define WAITS (BIT(FUTEX_WAIT) | BIT(FUTEX_WAIT_BITSET) | INHERITING_WAITS)

static void refuse(unsigned operations, int error)
{
    struct sock_filter code[] = {
        LOAD_FIELD(nr),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_futex, 0, 7),
        LOAD_FIELD(args[1]),
        BPF_STMT(BPF_ALU | BPF_AND | BPF_K, 31),
        BPF_STMT(BPF_MISC | BPF_TAX, 0),
        BPF_STMT(BPF_LD | BPF_IMM, operations),
        BPF_STMT(BPF_ALU | BPF_RSH | BPF_X, 0),
        BPF_JUMP(BPF_JMP | BPF_JSET, 1, 0, 1),
        BPF_STMT(BPF_RET, SECCOMP_RET_ERRNO | error),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    INSTALL(code);
}

static int expected_error;

static int fail_in_each_form(void *object)
{
    const struct primitive *primitive = primitive_of(object);
    bool is_c11 = primitive->family == C11_MUTEX || primitive->family == C11_CONDVAR;
    for (enum form form = BLOCKING; has_form(primitive, form); form++) {
        struct timespec deadline = in_ms(clock_of(primitive, form), HOUR_MS);
        CHECK_ERROR(acquire_by(object, form, deadline), is_c11 ? EINVAL : expected_error);
    }
    return 0;
}

static int fail_under_a_filter(void *object)
{
    refuse(WAITS, expected_error);
    return fail_in_each_form(object);
}

static void check_failure(struct object *object, int (*waiter)(void *), int error)
{
    expected_error = error;
    obstruct(object);
    struct task *task = start_thread(waiter, object);
    CHECK_OK(finish_soon(task));
    if (primitive_of(object)->family != BARRIER) {
        clear_obstruction(object);
        CHECK(is_free(object));
    }
}

TEST_EACH(forbidden_wait_gives_the_error, primitives, only_if(variant->family != SPINLOCK),
          glibc_differs("aborts", "SIGABRT"))
{
    struct object *object = new_object(variant);
    check_failure(object, fail_under_a_filter, EACCES);
    /* The failed waiter has left no trace: a barrier, for one, still takes two to pass. */
    check_hand_over(object, BLOCKING);
    CHECK_OK(destroy(object));
}

/* Off by two, and with no word that is changed atomically across two cache lines. */
static struct object *new_misaligned_object(const struct primitive *primitive)
{
    struct object *object = (void *)((char *)shared_memory(2 * sizeof(struct object)) + 18);
    init_object(object, primitive);
    return object;
}

static const char *glibc_when_misaligned(const struct primitive *primitive)
{
    if (primitive->family == SEMAPHORE || is_rwlock(primitive))
        return "is_finished(task)";
    return primitive->protocol == PTHREAD_PRIO_INHERIT ? "(success), expected" : "SIGABRT";
}

TEST_EACH(misaligned_object_gives_einval, primitives,
          only_if(variant->family != SPINLOCK && !is_condvar(variant)),
          glibc_differs("aborts, loops or lets a second thread in", glibc_when_misaligned(variant)))
{
    struct object *object = new_misaligned_object(variant);
    check_failure(object, fail_in_each_form, EINVAL);
    CHECK_OK(destroy(object));
}

static pthread_mutex_t monitor = PTHREAD_MUTEX_INITIALIZER;
static int is_signalled;

static int wait_for_signal(void *condvar)
{
    int error = pthread_mutex_lock(&monitor);
    while (!is_signalled && error == 0)
        error = pthread_cond_wait(condvar, &monitor);
    CHECK_EQ(monitor.__data.__owner, gettid());
    CHECK_OK(pthread_mutex_unlock(&monitor));
    return error;
}

/* A waiter need not sleep on the variable itself, and may then never meet the error. */
TEST_EACH(misaligned_condvar_fails_or_works, primitives, only_if(variant->family == CONDVAR),
          glibc_differs("loops", "is_finished(waiter) ||"))
{
    pthread_cond_t *condvar = &new_misaligned_object(variant)->condvar;
    struct task *waiter = start_thread(wait_for_signal, condvar);
    WAIT_UNTIL(is_finished(waiter) || is_blocked(waiter->id));
    CHECK_OK(pthread_mutex_lock(&monitor));
    is_signalled = true;
    CHECK_OK(pthread_cond_signal(condvar));
    CHECK_OK(pthread_mutex_unlock(&monitor));
    WAIT_UNTIL(is_finished(waiter));
    int error = finish(waiter);
    CHECK(error == 0 || error == EINVAL);
}

static int is_about_to_wait;

static int spin_without_sleeps(void *object)
{
    refuse(WAITS, EACCES);
    STORE(is_about_to_wait, true);
    return pass_through(object);
}

TEST_EACH(spinlock_needs_no_sleep, primitives, only_if(variant->family == SPINLOCK))
{
    struct object *object = new_obstructed(variant);
    struct task *waiter = start_thread(spin_without_sleeps, object);
    WAIT_UNTIL(LOAD(is_about_to_wait));
    wait_until_waiting(object, waiter);
    let_through(object, waiter);
}

static once_flag flag = ONCE_FLAG_INIT;
static int has_run;

static void outlast_a_waiter(void)
{
    STORE(has_run, -1);
    WAIT_UNTIL(LOAD(is_about_to_wait));
    sleep_ms(20);
    STORE(has_run, 1);
}

static int call_without_sleeps(void *)
{
    refuse(WAITS, EACCES);
    WAIT_UNTIL(LOAD(has_run) != 0);
    STORE(is_about_to_wait, true);
    call_once(&flag, outlast_a_waiter);
    return LOAD(has_run);
}

/* It has no result in which to report the error. */
TEST(call_once_still_waits_for_the_run, glibc_differs("aborts", "SIGABRT"))
{
    struct task *waiter = start_thread(call_without_sleeps, NULL);
    call_once(&flag, outlast_a_waiter);
    CHECK_EQ(finish(waiter), 1);
}

static int destroy_without_sleeps(void *barrier)
{
    refuse(WAITS, EACCES);
    return destroy(barrier);
}

TEST_EACH(destroy_keeps_its_time_limit, primitives, library_only(), with_options("shared=rsync"),
          only_if(variant->family == BARRIER && variant->shared))
{
    struct object *barrier = new_object(variant);
    kill_process(start_waiter(barrier, BLOCKING));
    clear_obstruction(barrier);
    CHECK_ERROR(in_thread(destroy_without_sleeps, barrier), EBUSY);
}

static int try_init(const struct mutex_kind *kind)
{
    pthread_mutexattr_t attributes;
    CHECK_OK(pthread_mutexattr_init(&attributes));
    CHECK_OK(pthread_mutexattr_settype(&attributes, kind->type));
    CHECK_OK(pthread_mutexattr_setprotocol(&attributes, kind->protocol));
    CHECK_OK(pthread_mutexattr_setrobust(&attributes, kind->robust));
    CHECK_OK(pthread_mutexattr_setpshared(&attributes, kind->shared));
    return pthread_mutex_init(&(pthread_mutex_t){0}, &attributes);
}

TEST(without_inheriting_futexes_only_such_mutexes_are_unsupported)
{
    refuse(INHERITING_CALLS, ENOSYS);
    for (size_t i = 0; i < COUNT_OF(mutex_kinds); i++) {
        bool inherits = mutex_kinds[i].protocol == PTHREAD_PRIO_INHERIT;
        CHECK_ERROR(try_init(&mutex_kinds[i]), inherits ? ENOTSUP : 0);
    }
}

static int init_confined(void *)
{
    const struct mutex_kind inheriting = {.protocol = PTHREAD_PRIO_INHERIT};
    struct sock_filter only_glibcs_question[] = {
        LOAD_FIELD(nr),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_futex, 1, 0),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
        LOAD_FIELD(args[1]),
        BPF_JUMP(BPF_JMP | BPF_JEQ, FUTEX_UNLOCK_PI_PRIVATE, 1, 0),
        BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    INSTALL(only_glibcs_question);
    CHECK_OK(try_init(&inheriting));
    struct sock_filter only_exit[] = {
        LOAD_FIELD(nr),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_exit_group, 1, 0),
        BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    INSTALL(only_exit);
    return try_init(&inheriting);
}

TEST(the_kernel_is_asked_once_and_as_glibc_asks)
{
    CHECK_OK(in_process(init_confined, NULL));
}

static int lock_without_the_newer_call(void *mutex)
{
    refuse(BIT(LOCK_PI2), ENOSYS);
    struct timespec soon = in_ms(CLOCK_MONOTONIC, 5);
    CHECK_ERROR(pthread_mutex_clocklock(mutex, CLOCK_MONOTONIC, &soon), ETIMEDOUT);
    STORE(is_about_to_wait, true);
    return lock_and_unlock(mutex);
}

TEST(inheriting_waits_work_before_linux_5_14,
     glibc_differs("has no monotonic deadlines there", "(EINVAL), expected"))
{
    pthread_mutex_t *mutex =
        new_held_mutex(&(struct mutex_kind){.protocol = PTHREAD_PRIO_INHERIT, .shared = true});
    struct task *waiter = start_thread(lock_without_the_newer_call, mutex);
    WAIT_UNTIL(LOAD(is_about_to_wait));
    wait_until_blocked(waiter);
    CHECK_OK(pthread_mutex_unlock(mutex));
    CHECK_OK(finish(waiter));
}
