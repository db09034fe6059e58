/* Which system calls a lock path makes, as a seccomp filter sees them. */
#include "primitives.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

/* Each level also allows those before it. */
enum level { NOTHING, SLEEPING, YIELDING, ROBUST_AND_PRIORITY };

static const struct {
    int number;
    enum level level;
} permissions[] = {
    {SYS_exit, NOTHING},
    {SYS_exit_group, NOTHING},
    {SYS_futex, SLEEPING},
    {SYS_gettid, SLEEPING},
    {SYS_getcpu, SLEEPING},
    {SYS_clock_gettime, SLEEPING},
    {SYS_sched_getaffinity, SLEEPING},
    {SYS_sched_getattr, SLEEPING},
    {SYS_sched_getparam, SLEEPING},
    {SYS_sched_getscheduler, SLEEPING},
    {SYS_sched_get_priority_max, SLEEPING},
    {SYS_sched_get_priority_min, SLEEPING},
    {SYS_sched_yield, YIELDING},
    {SYS_get_robust_list, ROBUST_AND_PRIORITY},
    {SYS_sched_setparam, ROBUST_AND_PRIORITY},
    {SYS_sched_setscheduler, ROBUST_AND_PRIORITY},
};

enum { NO_CALL = -1 };
static int *forbidden_call;

static void record_and_exit(int number, siginfo_t *details, void *context)
{
    (void)number;
    (void)context;
    STORE(*forbidden_call, details->si_syscall);
    _exit(0);
}

/* Binds the calling thread for the rest of its life. */
static void confine(enum level level)
{
    struct sock_filter code[2 * COUNT_OF(permissions) + 2] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
    };
    unsigned short length = 1;
    for (size_t i = 0; i < COUNT_OF(permissions); i++) {
        if (permissions[i].level > level)
            continue;
        code[length++] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ, permissions[i].number, 0, 1);
        code[length++] = (struct sock_filter)BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW);
    }
    code[length++] = (struct sock_filter)BPF_STMT(BPF_RET, SECCOMP_RET_TRAP);
    CHECK_SYS(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    CHECK_SYS(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){length, code}));
}

/* Runs `body` in a child; gives the number of the call that its filter trapped. */
static int trapped_call(int (*body)(void *), const void *argument)
{
    forbidden_call = SHARED(int);
    *forbidden_call = NO_CALL;
    struct sigaction action = {.sa_sigaction = record_and_exit, .sa_flags = SA_SIGINFO};
    CHECK_SYS(sigaction(SIGSYS, &action, NULL));
    CHECK_OK(in_process(body, (void *)argument));
    return *forbidden_call;
}

static int ask_for_parent(void *unused)
{
    (void)unused;
    confine(ROBUST_AND_PRIORITY);
    return getppid();
}

TEST(the_filter_traps)
{
    CHECK_EQ(trapped_call(ask_for_parent, NULL), SYS_getppid);
}

static int use_alone(void *pointer)
{
    const struct primitive *primitive = pointer;
    struct object *object = new_object(primitive);
    if (primitive->family == BARRIER)
        init_barrier(&object->barrier, primitive->shared, 1);
    /* A thread's first call may have to learn who the thread is. */
    CHECK_OK(pass_through(object));
    confine(NOTHING);
    for (int i = 0; i < 1000; i++) {
        for (enum form form = BLOCKING; has_form(primitive, form); form++) {
            CHECK_OK(acquire_by(object, form, (struct timespec){LONG_MAX, 0}));
            CHECK_OK(release(object));
        }
        CHECK_OK(try_to_pass(object));
        if (primitive->family == CONDVAR)
            CHECK_OK(pthread_cond_signal(&object->condvar));
    }
    return destroy(object);
}

static const char *glibc_uncontended(const struct primitive *primitive)
{
    return primitive->family == BARRIER ? "calls futex in every round" : NULL;
}

TEST_EACH(none_when_uncontended, primitives, only_if(!has_ceiling(variant)),
          glibc_differs(glibc_uncontended(variant), "they are 202 and -1"))
{
    CHECK_EQ(trapped_call(use_alone, variant), NO_CALL);
}

static int use_after_contention(void *primitive)
{
    struct object *object = new_object(primitive);
    obstruct(object);
    struct task *waiter = start_thread(pass_through, object);
    wait_until_waiting(object, waiter);
    clear_obstruction(object);
    CHECK_OK(finish(waiter));
    /* A sleeper may leave a hint behind, which costs the next release one wake-up. */
    CHECK_OK(pass_through(object));
    confine(NOTHING);
    for (int i = 0; i < 1000; i++)
        CHECK_OK(pass_through(object));
    return 0;
}

TEST_EACH(none_once_contention_is_over, primitives,
          only_if(is_lock(variant) && !has_ceiling(variant)))
{
    CHECK_EQ(trapped_call(use_after_contention, variant), NO_CALL);
}

static enum level contended_level;

static int wait_confined(void *object)
{
    const struct primitive *primitive = primitive_of(object);
    /* glibc allocates on a thread's first use of a ceiling. */
    if (has_ceiling(primitive))
        CHECK_OK(pass_through(new_object(primitive)));
    confine(contended_level);
    for (enum form form = TIMED; has_form(primitive, form); form++) {
        struct timespec soon = in_ms(clock_of(primitive, form), 2);
        if (acquire_by(object, form, soon) == 0)
            CHECK_OK(release(object));
    }
    CHECK_OK(pass_through(object));
    for (int i = 0; i < 200 && is_lock(primitive); i++) {
        CHECK_OK(acquire(object));
        spin_us(5);
        CHECK_OK(release(object));
    }
    /* Leaves out glibc's own end-of-thread calls. */
    return (int)syscall(SYS_exit, 0);
}

static int contend(void *pointer)
{
    const struct primitive *primitive = pointer;
    struct object *object = new_object(primitive);
    struct task *waiters[3];
    int count = primitive->family == BARRIER ? 1 : 3;
    obstruct(object);
    for (int i = 0; i < count; i++)
        waiters[i] = start_thread(wait_confined, object);
    sleep_ms(10);
    for (int i = 0; i < count; i++)
        wait_until_waiting(object, waiters[i]);
    clear_obstruction(object);
    for (int i = 0; i < count; i++)
        finish(waiters[i]);
    return 0;
}

TEST_EACH(only_the_listed_ones_when_contended, primitives)
{
    bool is_special = variant->robust || variant->protocol != PTHREAD_PRIO_NONE;
    contended_level = is_special ? ROBUST_AND_PRIORITY : YIELDING;
    CHECK_EQ(trapped_call(contend, variant), NO_CALL);
}

TEST_EACH(spin_off_never_yields, primitives, library_only(), with_options("spin=off"),
          only_if(!variant->robust && !has_ceiling(variant) && variant->family != SPINLOCK))
{
    contended_level = SLEEPING;
    CHECK_EQ(trapped_call(contend, variant), NO_CALL);
}
