/* Puts nsync behind the POSIX calls that the benchmark makes, and no others. Attributes are ignored.
 * nsync has no semaphore or barrier, so those are built from its mutex and condvar, as its users
 * would build them. */
#include <errno.h>
#include <nsync.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdbool.h>
#include <stdlib.h>

struct rwlock {
    nsync_mu mutex;
    bool writing; /* POSIX has one unlock call, and nsync two */
};

/* Too big for a sem_t or a pthread_barrier_t, which hold a pointer to it. */
struct monitor {
    nsync_mu mutex;
    nsync_cv changed;
    unsigned value;
    unsigned parties;
    unsigned round;
};

_Static_assert(sizeof(nsync_mu) <= sizeof(pthread_mutex_t), "the mutex fits");
_Static_assert(sizeof(nsync_cv) <= sizeof(pthread_cond_t), "the condvar fits");
_Static_assert(sizeof(struct rwlock) <= sizeof(pthread_rwlock_t), "the rwlock fits");
_Static_assert(sizeof(nsync_once) <= sizeof(pthread_once_t), "the once flag fits");

int pthread_mutex_init(pthread_mutex_t *mutex, const pthread_mutexattr_t *attributes)
{
    nsync_mu_init((nsync_mu *)mutex);
    return 0;
}

int pthread_mutex_lock(pthread_mutex_t *mutex)
{
    nsync_mu_lock((nsync_mu *)mutex);
    return 0;
}

int pthread_mutex_unlock(pthread_mutex_t *mutex)
{
    nsync_mu_unlock((nsync_mu *)mutex);
    return 0;
}

int pthread_cond_init(pthread_cond_t *condvar, const pthread_condattr_t *attributes)
{
    nsync_cv_init((nsync_cv *)condvar);
    return 0;
}

int pthread_cond_wait(pthread_cond_t *condvar, pthread_mutex_t *mutex)
{
    nsync_cv_wait((nsync_cv *)condvar, (nsync_mu *)mutex);
    return 0;
}

int pthread_cond_signal(pthread_cond_t *condvar)
{
    nsync_cv_signal((nsync_cv *)condvar);
    return 0;
}

int pthread_cond_broadcast(pthread_cond_t *condvar)
{
    nsync_cv_broadcast((nsync_cv *)condvar);
    return 0;
}

int pthread_rwlock_init(pthread_rwlock_t *rwlock, const pthread_rwlockattr_t *attributes)
{
    *(struct rwlock *)rwlock = (struct rwlock){NSYNC_MU_INIT, false};
    return 0;
}

int pthread_rwlock_rdlock(pthread_rwlock_t *rwlock)
{
    nsync_mu_rlock(&((struct rwlock *)rwlock)->mutex);
    return 0;
}

int pthread_rwlock_wrlock(pthread_rwlock_t *rwlock)
{
    struct rwlock *lock = (struct rwlock *)rwlock;
    nsync_mu_lock(&lock->mutex);
    lock->writing = true;
    return 0;
}

int pthread_rwlock_unlock(pthread_rwlock_t *rwlock)
{
    struct rwlock *lock = (struct rwlock *)rwlock;
    if (lock->writing) {
        lock->writing = false;
        nsync_mu_unlock(&lock->mutex);
    } else {
        nsync_mu_runlock(&lock->mutex);
    }
    return 0;
}

int pthread_once(pthread_once_t *once, void (*initialise)(void))
{
    nsync_run_once((nsync_once *)once, initialise);
    return 0;
}

static bool attach_monitor(void *object, struct monitor initial)
{
    struct monitor *monitor = aligned_alloc(128, 128);
    _Static_assert(sizeof *monitor <= 128, "a monitor has a pair of cache lines to itself");
    if (monitor == NULL)
        return false;
    *monitor = initial;
    *(struct monitor **)object = monitor;
    return true;
}

int sem_init(sem_t *semaphore, int shared, unsigned value)
{
    return attach_monitor(semaphore, (struct monitor){.value = value}) ? 0 : -1;
}

int sem_wait(sem_t *semaphore)
{
    struct monitor *monitor = *(struct monitor **)semaphore;
    nsync_mu_lock(&monitor->mutex);
    while (monitor->value == 0)
        nsync_cv_wait(&monitor->changed, &monitor->mutex);
    monitor->value--;
    nsync_mu_unlock(&monitor->mutex);
    return 0;
}

int sem_post(sem_t *semaphore)
{
    struct monitor *monitor = *(struct monitor **)semaphore;
    nsync_mu_lock(&monitor->mutex);
    monitor->value++;
    nsync_cv_signal(&monitor->changed);
    nsync_mu_unlock(&monitor->mutex);
    return 0;
}

int pthread_barrier_init(pthread_barrier_t *barrier, const pthread_barrierattr_t *attributes,
                         unsigned parties)
{
    return attach_monitor(barrier, (struct monitor){.parties = parties}) ? 0 : ENOMEM;
}

int pthread_barrier_wait(pthread_barrier_t *barrier)
{
    struct monitor *monitor = *(struct monitor **)barrier;
    nsync_mu_lock(&monitor->mutex);
    unsigned round = monitor->round;
    bool last = ++monitor->value == monitor->parties;
    if (last) {
        monitor->value = 0;
        monitor->round++;
        nsync_cv_broadcast(&monitor->changed);
    }
    while (monitor->round == round)
        nsync_cv_wait(&monitor->changed, &monitor->mutex);
    nsync_mu_unlock(&monitor->mutex);
    return last ? PTHREAD_BARRIER_SERIAL_THREAD : 0;
}
