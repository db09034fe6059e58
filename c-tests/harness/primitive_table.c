#include "primitives.h"

const struct primitive primitives[] = {
    {"mutex", MUTEX, .variety = PTHREAD_MUTEX_NORMAL},
    {"recursive_mutex", MUTEX, .variety = PTHREAD_MUTEX_RECURSIVE},
    {"errorcheck_mutex", MUTEX, .variety = PTHREAD_MUTEX_ERRORCHECK},
    {"adaptive_mutex", MUTEX, .variety = PTHREAD_MUTEX_ADAPTIVE_NP},
    {"shared_mutex", MUTEX, .shared = true},
    {"robust_mutex", MUTEX, .robust = true},
    {"shared_robust_mutex", MUTEX, .shared = true, .robust = true},
    {"inherit_mutex", MUTEX, .protocol = PTHREAD_PRIO_INHERIT},
    {"shared_robust_inherit_mutex", MUTEX, .shared = true, .robust = true,
     .protocol = PTHREAD_PRIO_INHERIT},
    {"ceiling_mutex", MUTEX, .protocol = PTHREAD_PRIO_PROTECT},
    {"semaphore", SEMAPHORE, .shared = false},
    {"shared_semaphore", SEMAPHORE, .shared = true},
    {"write_lock", WRITE_LOCK, .shared = false},
    {"shared_write_lock", WRITE_LOCK, .shared = true},
    {"preferred_write_lock", WRITE_LOCK, .variety = PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP},
    {"read_lock", READ_LOCK, .shared = false},
    {"shared_read_lock", READ_LOCK, .shared = true},
    {"deferring_read_lock", READ_LOCK, .variety = PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP},
    {"spinlock", SPINLOCK, .shared = false},
    {"shared_spinlock", SPINLOCK, .shared = true},
    {"condvar", CONDVAR, .variety = CLOCK_REALTIME},
    {"monotonic_condvar", CONDVAR, .variety = CLOCK_MONOTONIC},
    {"shared_condvar", CONDVAR, .shared = true, .variety = CLOCK_REALTIME},
    {"shared_monotonic_condvar", CONDVAR, .shared = true, .variety = CLOCK_MONOTONIC},
    {"c11_mutex", C11_MUTEX, .shared = false},
    {"c11_condvar", C11_CONDVAR, .shared = false},
    {"barrier", BARRIER, .shared = false},
    {"shared_barrier", BARRIER, .shared = true},
    {"once", ONCE, .shared = false},
};

const struct primitive *find_primitive(enum family family, bool shared)
{
    const struct primitive *primitive = primitives;
    while (primitive->family != family || primitive->shared != shared)
        primitive++;
    return primitive;
}

const struct primitive *primitive_of(const struct object *object)
{
    return &primitives[object->primitive];
}

bool is_lock(const struct primitive *primitive)
{
    return primitive->family != BARRIER && primitive->family != ONCE;
}

bool is_exclusive(const struct primitive *primitive)
{
    return is_lock(primitive) && primitive->family != READ_LOCK;
}

bool is_rwlock(const struct primitive *primitive)
{
    return primitive->family == READ_LOCK || primitive->family == WRITE_LOCK;
}

bool is_condvar(const struct primitive *primitive)
{
    return primitive->family == CONDVAR || primitive->family == C11_CONDVAR;
}

bool has_ceiling(const struct primitive *primitive)
{
    return primitive->protocol == PTHREAD_PRIO_PROTECT;
}

bool has_form(const struct primitive *primitive, enum form form)
{
    if (!is_lock(primitive) || primitive->family == SPINLOCK)
        return form == BLOCKING;
    if (primitive->family == C11_MUTEX || primitive->family == C11_CONDVAR)
        return form == BLOCKING || form == TIMED;
    return form < FORM_COUNT;
}

clockid_t clock_of(const struct primitive *primitive, enum form form)
{
    if (form == TIMED && primitive->family == CONDVAR)
        return primitive->variety;
    return form == CLOCK_MONOTONIC_TIMED ? CLOCK_MONOTONIC : CLOCK_REALTIME;
}
