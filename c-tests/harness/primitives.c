#include "primitives.h"

static int from_c11(int result)
{
    switch (result) {
    case thrd_success:
        return 0;
    case thrd_busy:
        return EBUSY;
    case thrd_timedout:
        return ETIMEDOUT;
    default:
        CHECK_EQ(result, thrd_error);
        return EINVAL;
    }
}

void init_object(struct object *object, const struct primitive *primitive)
{
    *object = (struct object){.primitive = (int)(primitive - primitives)};
    struct mutex_kind kind = {
        .protocol = primitive->protocol,
        .robust = primitive->robust,
        .shared = primitive->shared,
    };
    switch (primitive->family) {
    case MUTEX:
        kind.type = primitive->variety;
        init_mutex(&object->mutex, &kind);
        break;
    case SEMAPHORE:
        CHECK_SYS(sem_init(&object->semaphore, primitive->shared, 1));
        break;
    case WRITE_LOCK:
    case READ_LOCK:
        init_rwlock(&object->rwlock, primitive->shared, primitive->variety);
        break;
    case SPINLOCK:
        CHECK_OK(pthread_spin_init(&object->spinlock, primitive->shared));
        break;
    case CONDVAR:
        init_mutex(&object->mutex, &kind);
        init_condvar(&object->condvar, primitive->shared, primitive->variety);
        break;
    case C11_CONDVAR:
        CHECK_EQ(cnd_init(&object->c11_condvar), thrd_success);
        /* fall through */
    case C11_MUTEX:
        CHECK_EQ(mtx_init(&object->c11_mutex, mtx_timed), thrd_success);
        break;
    case BARRIER:
        init_barrier(&object->barrier, primitive->shared, 2);
        break;
    case ONCE:
        object->once = PTHREAD_ONCE_INIT;
        break;
    }
}

struct object *new_object(const struct primitive *primitive)
{
    struct object *object = SHARED(struct object);
    init_object(object, primitive);
    return object;
}

/* One way to acquire. No deadline means to block. */
struct request {
    bool is_try;
    const struct timespec *deadline;
    const clockid_t *clock;
};

#define CALL(request, blocking, timed, clocked, ...)                         \
    ((request).deadline == NULL ? blocking(__VA_ARGS__)                      \
     : (request).clock == NULL  ? timed(__VA_ARGS__, (request).deadline)     \
                                : clocked(__VA_ARGS__, *(request).clock, (request).deadline))

static int wait_on_condvar(struct object *object, struct request request)
{
    if (request.is_try)
        return EBUSY;
    if (primitive_of(object)->family == CONDVAR)
        return CALL(request, pthread_cond_wait, pthread_cond_timedwait, pthread_cond_clockwait,
                    &object->condvar, &object->mutex);
    if (request.deadline == NULL)
        return from_c11(cnd_wait(&object->c11_condvar, &object->c11_mutex));
    return from_c11(cnd_timedwait(&object->c11_condvar, &object->c11_mutex, request.deadline));
}

static void enter_monitor(struct object *object)
{
    if (primitive_of(object)->family == CONDVAR)
        CHECK_OK(pthread_mutex_lock(&object->mutex));
    else
        CHECK_EQ(mtx_lock(&object->c11_mutex), thrd_success);
}

static void leave_monitor(void *pointer)
{
    struct object *object = pointer;
    if (primitive_of(object)->family == CONDVAR)
        CHECK_OK(pthread_mutex_unlock(&object->mutex));
    else
        CHECK_EQ(mtx_unlock(&object->c11_mutex), thrd_success);
}

static int take_flag(struct object *object, struct request request)
{
    volatile int error = 0;
    enter_monitor(object);
    pthread_cleanup_push(leave_monitor, object);
    while (object->is_taken && error == 0)
        error = wait_on_condvar(object, request);
    if (error == 0)
        object->is_taken = true;
    pthread_cleanup_pop(true);
    return error;
}

static int give_flag_back(struct object *object)
{
    enter_monitor(object);
    object->is_taken = false;
    int error = primitive_of(object)->family == CONDVAR
                    ? pthread_cond_broadcast(&object->condvar)
                    : from_c11(cnd_broadcast(&object->c11_condvar));
    leave_monitor(object);
    return error;
}

static int meet(struct object *object)
{
    int result = pthread_barrier_wait(&object->barrier);
    return result == PTHREAD_BARRIER_SERIAL_THREAD ? 0 : result;
}

static int initialiser_is_held;
static int initialiser_has_started;
static struct task *initialising_thread;

static void initialise(void)
{
    STORE(initialiser_has_started, true);
    while (LOAD(initialiser_is_held))
        sleep_us(200);
}

static int perform(struct object *object, struct request request)
{
    switch (primitive_of(object)->family) {
    case MUTEX:
        if (request.is_try)
            return pthread_mutex_trylock(&object->mutex);
        return CALL(request, pthread_mutex_lock, pthread_mutex_timedlock, pthread_mutex_clocklock,
                    &object->mutex);
    case SEMAPHORE:
        if (request.is_try) {
            int error = error_of(sem_trywait(&object->semaphore));
            return error == EAGAIN ? EBUSY : error;
        }
        return error_of(CALL(request, sem_wait, sem_timedwait, sem_clockwait, &object->semaphore));
    case WRITE_LOCK:
        if (request.is_try)
            return pthread_rwlock_trywrlock(&object->rwlock);
        return CALL(request, pthread_rwlock_wrlock, pthread_rwlock_timedwrlock,
                    pthread_rwlock_clockwrlock, &object->rwlock);
    case READ_LOCK:
        if (request.is_try)
            return pthread_rwlock_tryrdlock(&object->rwlock);
        return CALL(request, pthread_rwlock_rdlock, pthread_rwlock_timedrdlock,
                    pthread_rwlock_clockrdlock, &object->rwlock);
    case SPINLOCK:
        if (request.is_try)
            return pthread_spin_trylock(&object->spinlock);
        return pthread_spin_lock(&object->spinlock);
    case CONDVAR:
    case C11_CONDVAR:
        return take_flag(object, request);
    case C11_MUTEX:
        if (request.is_try)
            return from_c11(mtx_trylock(&object->c11_mutex));
        if (request.deadline == NULL)
            return from_c11(mtx_lock(&object->c11_mutex));
        return from_c11(mtx_timedlock(&object->c11_mutex, request.deadline));
    case BARRIER:
        return meet(object);
    case ONCE:
        return pthread_once(&object->once, initialise);
    }
    FAIL("unknown family");
}

int acquire(struct object *object)
{
    return perform(object, (struct request){0});
}

int try_acquire(struct object *object)
{
    return perform(object, (struct request){.is_try = true});
}

int acquire_on_clock(struct object *object, clockid_t clock, struct timespec deadline)
{
    return perform(object, (struct request){.deadline = &deadline, .clock = &clock});
}

int acquire_by(struct object *object, enum form form, struct timespec deadline)
{
    if (form == BLOCKING)
        return acquire(object);
    if (form == TIMED)
        return perform(object, (struct request){.deadline = &deadline});
    return acquire_on_clock(object, clock_of(primitive_of(object), form), deadline);
}

int release(struct object *object)
{
    switch (primitive_of(object)->family) {
    case MUTEX:
        return pthread_mutex_unlock(&object->mutex);
    case SEMAPHORE:
        return error_of(sem_post(&object->semaphore));
    case WRITE_LOCK:
    case READ_LOCK:
        return pthread_rwlock_unlock(&object->rwlock);
    case SPINLOCK:
        return pthread_spin_unlock(&object->spinlock);
    case CONDVAR:
    case C11_CONDVAR:
        return give_flag_back(object);
    case C11_MUTEX:
        return from_c11(mtx_unlock(&object->c11_mutex));
    default:
        return 0;
    }
}

int destroy(struct object *object)
{
    switch (primitive_of(object)->family) {
    case CONDVAR:
        CHECK_OK(pthread_cond_destroy(&object->condvar));
        /* fall through */
    case MUTEX:
        return pthread_mutex_destroy(&object->mutex);
    case SEMAPHORE:
        return error_of(sem_destroy(&object->semaphore));
    case WRITE_LOCK:
    case READ_LOCK:
        return pthread_rwlock_destroy(&object->rwlock);
    case SPINLOCK:
        return pthread_spin_destroy(&object->spinlock);
    case C11_CONDVAR:
        cnd_destroy(&object->c11_condvar);
        /* fall through */
    case C11_MUTEX:
        mtx_destroy(&object->c11_mutex);
        return 0;
    case BARRIER:
        return pthread_barrier_destroy(&object->barrier);
    default:
        return 0;
    }
}

void obstruct(struct object *object)
{
    switch (primitive_of(object)->family) {
    case READ_LOCK:
        CHECK_OK(pthread_rwlock_wrlock(&object->rwlock));
        break;
    case BARRIER:
        break;
    case ONCE:
        object->once = PTHREAD_ONCE_INIT;
        STORE(initialiser_has_started, false);
        STORE(initialiser_is_held, true);
        initialising_thread = start_thread(pass_through, object);
        WAIT_UNTIL(LOAD(initialiser_has_started));
        break;
    default:
        CHECK_OK(acquire(object));
    }
}

void clear_obstruction(struct object *object)
{
    switch (primitive_of(object)->family) {
    case BARRIER:
        CHECK_OK(meet(object));
        break;
    case ONCE:
        STORE(initialiser_is_held, false);
        CHECK_OK(finish(initialising_thread));
        break;
    default:
        CHECK_OK(release(object));
    }
}
