#include "objects.h"

#define EACH_TYPE(suffix, ...)                                               \
    {"normal" suffix, PTHREAD_MUTEX_NORMAL, __VA_ARGS__},                    \
    {"recursive" suffix, PTHREAD_MUTEX_RECURSIVE, __VA_ARGS__},              \
    {"errorcheck" suffix, PTHREAD_MUTEX_ERRORCHECK, __VA_ARGS__},            \
    {"adaptive" suffix, PTHREAD_MUTEX_ADAPTIVE_NP, __VA_ARGS__}

#define EACH_TYPE_AND_SHARING(suffix, protocol, robust)                      \
    EACH_TYPE(suffix, protocol, robust, false),                              \
    EACH_TYPE(suffix "+shared", protocol, robust, true)

const struct mutex_kind mutex_kinds[] = {
    EACH_TYPE_AND_SHARING("", PTHREAD_PRIO_NONE, false),
    EACH_TYPE_AND_SHARING("+robust", PTHREAD_PRIO_NONE, true),
    EACH_TYPE_AND_SHARING("+inherit", PTHREAD_PRIO_INHERIT, false),
    EACH_TYPE_AND_SHARING("+inherit+robust", PTHREAD_PRIO_INHERIT, true),
    EACH_TYPE_AND_SHARING("+ceiling", PTHREAD_PRIO_PROTECT, false),
};

static int sharing(bool shared)
{
    return shared ? PTHREAD_PROCESS_SHARED : PTHREAD_PROCESS_PRIVATE;
}

void prepare_to_lock(const struct mutex_kind *kind)
{
    if (kind->protocol == PTHREAD_PRIO_PROTECT) {
        require_realtime();
        set_priority(BASE_PRIORITY);
    }
}

void init_mutex(pthread_mutex_t *mutex, const struct mutex_kind *kind)
{
    prepare_to_lock(kind);
    pthread_mutexattr_t attributes;
    CHECK_OK(pthread_mutexattr_init(&attributes));
    /* Setting the normal type also sets an elision hint, which most programs' mutexes lack. */
    if (kind->type != PTHREAD_MUTEX_NORMAL || kind->shared)
        CHECK_OK(pthread_mutexattr_settype(&attributes, kind->type));
    CHECK_OK(pthread_mutexattr_setprotocol(&attributes, kind->protocol));
    CHECK_OK(pthread_mutexattr_setpshared(&attributes, sharing(kind->shared)));
    if (kind->robust)
        CHECK_OK(pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST));
    if (kind->protocol == PTHREAD_PRIO_PROTECT)
        CHECK_OK(pthread_mutexattr_setprioceiling(&attributes, CEILING));
    memset(mutex, 0xa5, sizeof *mutex);
    CHECK_OK(pthread_mutex_init(mutex, &attributes));
    CHECK_OK(pthread_mutexattr_destroy(&attributes));
}

pthread_mutex_t *new_mutex(const struct mutex_kind *kind)
{
    pthread_mutex_t *mutex = SHARED(pthread_mutex_t);
    init_mutex(mutex, kind);
    return mutex;
}

pthread_mutex_t *new_held_mutex(const struct mutex_kind *kind)
{
    pthread_mutex_t *mutex = new_mutex(kind);
    CHECK_OK(pthread_mutex_lock(mutex));
    return mutex;
}

bool checks_owner(const struct mutex_kind *kind)
{
    return kind->robust || kind->protocol == PTHREAD_PRIO_INHERIT ||
           kind->type == PTHREAD_MUTEX_RECURSIVE || kind->type == PTHREAD_MUTEX_ERRORCHECK;
}

struct task *start_peer(bool shared, int (*body)(void *), void *argument)
{
    return shared ? start_process(body, argument) : start_thread(body, argument);
}

int in_peer(bool shared, int (*body)(void *), void *argument)
{
    return finish(start_peer(shared, body, argument));
}

int lock_and_unlock(void *mutex)
{
    int error = pthread_mutex_lock(mutex);
    return error != 0 ? error : pthread_mutex_unlock(mutex);
}

int trylock_and_unlock(void *mutex)
{
    int error = pthread_mutex_trylock(mutex);
    return error != 0 ? error : pthread_mutex_unlock(mutex);
}

int lock_only(void *mutex)
{
    return pthread_mutex_lock(mutex);
}

int unlock_only(void *mutex)
{
    return pthread_mutex_unlock(mutex);
}

int wait_at_barrier(void *barrier)
{
    return pthread_barrier_wait(barrier);
}

void init_condvar(pthread_cond_t *condvar, bool shared, clockid_t clock)
{
    pthread_condattr_t attributes;
    CHECK_OK(pthread_condattr_init(&attributes));
    CHECK_OK(pthread_condattr_setpshared(&attributes, sharing(shared)));
    CHECK_OK(pthread_condattr_setclock(&attributes, clock));
    memset(condvar, 0xa5, sizeof *condvar);
    CHECK_OK(pthread_cond_init(condvar, &attributes));
    CHECK_OK(pthread_condattr_destroy(&attributes));
}

void init_rwlock(pthread_rwlock_t *rwlock, bool shared, int preference)
{
    pthread_rwlockattr_t attributes;
    CHECK_OK(pthread_rwlockattr_init(&attributes));
    CHECK_OK(pthread_rwlockattr_setpshared(&attributes, sharing(shared)));
    CHECK_OK(pthread_rwlockattr_setkind_np(&attributes, preference));
    memset(rwlock, 0xa5, sizeof *rwlock);
    CHECK_OK(pthread_rwlock_init(rwlock, &attributes));
    CHECK_OK(pthread_rwlockattr_destroy(&attributes));
}

void init_barrier(pthread_barrier_t *barrier, bool shared, unsigned count)
{
    pthread_barrierattr_t attributes;
    CHECK_OK(pthread_barrierattr_init(&attributes));
    CHECK_OK(pthread_barrierattr_setpshared(&attributes, sharing(shared)));
    memset(barrier, 0xa5, sizeof *barrier);
    CHECK_OK(pthread_barrier_init(barrier, &attributes, count));
    CHECK_OK(pthread_barrierattr_destroy(&attributes));
}
