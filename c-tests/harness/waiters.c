#include "primitives.h"

#include <linux/futex.h>
#include <sys/syscall.h>

enum { ONE_HOUR_MS = 3600 * 1000 };

int pass_through(void *object)
{
    int error = acquire(object);
    return error != 0 ? error : release(object);
}

int try_to_pass(void *object)
{
    int error = try_acquire(object);
    return error != 0 ? error : release(object);
}

bool is_free(struct object *object)
{
    if (!is_rwlock(primitive_of(object)))
        return !is_lock(primitive_of(object)) || try_to_pass(object) == 0;
    return pthread_rwlock_trywrlock(&object->rwlock) == 0 && release(object) == 0;
}

struct object *new_obstructed(const struct primitive *primitive)
{
    struct object *object = new_object(primitive);
    obstruct(object);
    return object;
}

void let_through(struct object *object, struct task *waiter)
{
    clear_obstruction(object);
    CHECK_OK(finish(waiter));
}

void check_hand_over(struct object *object, enum form form)
{
    obstruct(object);
    let_through(object, start_waiter(object, form));
}

int pass_many_times(void *object)
{
    for (int i = 0; i < 100000; i++)
        CHECK_OK(pass_through(object));
    return 0;
}

struct waiter {
    struct object *object;
    enum form form;
    int has_started;
};

static int wait_in_form(void *pointer)
{
    struct waiter *waiter = pointer;
    struct object *object = waiter->object;
    struct timespec deadline = in_ms(clock_of(primitive_of(object), waiter->form), ONE_HOUR_MS);
    STORE(waiter->has_started, true);
    int error = acquire_by(object, waiter->form, deadline);
    return error != 0 ? error : release(object);
}

struct task *start_waiter(struct object *object, enum form form)
{
    struct waiter *waiter = SHARED(struct waiter);
    *waiter = (struct waiter){.object = object, .form = form};
    struct task *task = start_peer(primitive_of(object)->shared, wait_in_form, waiter);
    WAIT_UNTIL(LOAD(waiter->has_started));
    wait_until_waiting(object, task);
    return task;
}

static int64_t cpu_time_ns(const struct task *task)
{
    clockid_t clock;
    struct timespec used;
    if (task->is_process)
        CHECK_OK(clock_getcpuclockid(task->id, &clock));
    else
        CHECK_OK(pthread_getcpuclockid(task->thread, &clock));
    CHECK_SYS(clock_gettime(clock, &used));
    return used.tv_sec * NS_PER_SECOND + used.tv_nsec;
}

void wait_until_waiting(const struct object *object, const struct task *task)
{
    if (primitive_of(object)->family != SPINLOCK) {
        wait_until_blocked(task);
        return;
    }
    int64_t has_surely_spun = cpu_time_ns(task) + 2 * NS_PER_MS;
    WAIT_UNTIL(is_blocked(task->id) || cpu_time_ns(task) > has_surely_spun);
    CHECK(!is_finished(task));
}

void make_starving(struct object *object, const struct task *task)
{
    wait_until_waiting(object, task);
    sleep_ms(3);
    for (char *word = (char *)object; word < (char *)(object + 1); word += sizeof(int)) {
        syscall(SYS_futex, word, FUTEX_WAKE, INT_MAX);
        syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, INT_MAX);
    }
    wait_until_waiting(object, task);
}
