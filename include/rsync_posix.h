/*
 * rsync-posix: the standard calls that librsync.so implements.
 *
 * The types and constants are the system's, so a program may include this header, the system's
 * headers, or both in either order. In a strict ISO C mode, define _POSIX_C_SOURCE as 200809L to
 * see rwlocks, barriers and spinlocks, as with <pthread.h>. The library also exports glibc's
 * __pthread_* and retired _np names for old binaries; they are not declared here.
 *
 * Generated from src/ffi by `make headers`. Do not edit.
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */

#ifndef RSYNC_POSIX_H
#define RSYNC_POSIX_H

#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <sys/types.h>
#include <threads.h>
#include <time.h>
#include <unistd.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ------------------------------------------------------------------------------------------
 * Barriers.
 * --------------------------------------------------------------------------------------- */

#ifdef PTHREAD_BARRIER_SERIAL_THREAD
int pthread_barrier_init(pthread_barrier_t *barrier,
                         const pthread_barrierattr_t *attributes,
                         unsigned int count);

int pthread_barrier_destroy(pthread_barrier_t *barrier);

int pthread_barrier_wait(pthread_barrier_t *barrier);

int pthread_barrierattr_init(pthread_barrierattr_t *attributes);

int pthread_barrierattr_destroy(pthread_barrierattr_t *attributes);

int pthread_barrierattr_getpshared(const pthread_barrierattr_t *attributes, int *sharing);

int pthread_barrierattr_setpshared(pthread_barrierattr_t *attributes, int sharing);
#endif

/* ------------------------------------------------------------------------------------------
 * C11 threads: mutexes, condition variables and `call_once`.
 * --------------------------------------------------------------------------------------- */

int mtx_init(mtx_t *mutex, int kind);

void mtx_destroy(mtx_t *mutex);

int mtx_lock(mtx_t *mutex);

int mtx_trylock(mtx_t *mutex);

int mtx_unlock(mtx_t *mutex);

int mtx_timedlock(mtx_t *mutex, const struct timespec *time);

int cnd_init(cnd_t *cond);

void cnd_destroy(cnd_t *cond);

int cnd_signal(cnd_t *cond);

int cnd_broadcast(cnd_t *cond);

int cnd_wait(cnd_t *cond, mtx_t *mutex);

int cnd_timedwait(cnd_t *cond, mtx_t *mutex, const struct timespec *time);

void call_once(once_flag *flag, void (*initialise)(void));

/* ------------------------------------------------------------------------------------------
 * Condition variables.
 * --------------------------------------------------------------------------------------- */

int pthread_cond_init(pthread_cond_t *cond, const pthread_condattr_t *attributes);

int pthread_cond_destroy(pthread_cond_t *cond);

int pthread_cond_signal(pthread_cond_t *cond);

int pthread_cond_broadcast(pthread_cond_t *cond);

int pthread_cond_wait(pthread_cond_t *cond, pthread_mutex_t *mutex);

int pthread_cond_timedwait(pthread_cond_t *cond,
                           pthread_mutex_t *mutex,
                           const struct timespec *time);

int pthread_cond_clockwait(pthread_cond_t *cond,
                           pthread_mutex_t *mutex,
                           clockid_t clock,
                           const struct timespec *time);

int pthread_condattr_init(pthread_condattr_t *attributes);

int pthread_condattr_destroy(pthread_condattr_t *attributes);

int pthread_condattr_getpshared(const pthread_condattr_t *attributes, int *sharing);

int pthread_condattr_setpshared(pthread_condattr_t *attributes, int sharing);

int pthread_condattr_getclock(const pthread_condattr_t *attributes, clockid_t *clock);

int pthread_condattr_setclock(pthread_condattr_t *attributes, clockid_t clock);

/* ------------------------------------------------------------------------------------------
 * `fcntl` and `lockf`.
 * --------------------------------------------------------------------------------------- */

int fcntl(int fd, int command, ...);

int fcntl64(int fd, int command, ...);

int lockf(int fd, int function, off_t length);

int lockf64(int fd, int function, off_t length);

/* ------------------------------------------------------------------------------------------
 * Mutexes.
 * --------------------------------------------------------------------------------------- */

int pthread_mutex_init(pthread_mutex_t *mutex, const pthread_mutexattr_t *attributes);

int pthread_mutex_destroy(pthread_mutex_t *mutex);

int pthread_mutex_lock(pthread_mutex_t *mutex);

int pthread_mutex_trylock(pthread_mutex_t *mutex);

int pthread_mutex_timedlock(pthread_mutex_t *mutex, const struct timespec *time);

int pthread_mutex_clocklock(pthread_mutex_t *mutex, clockid_t clock, const struct timespec *time);

int pthread_mutex_unlock(pthread_mutex_t *mutex);

int pthread_mutex_consistent(pthread_mutex_t *mutex);

int pthread_mutex_getprioceiling(const pthread_mutex_t *mutex, int *ceiling);

int pthread_mutex_setprioceiling(pthread_mutex_t *mutex, int ceiling, int *old_ceiling);

/* ------------------------------------------------------------------------------------------
 * Mutex attributes.
 * --------------------------------------------------------------------------------------- */

int pthread_mutexattr_init(pthread_mutexattr_t *attributes);

int pthread_mutexattr_destroy(pthread_mutexattr_t *attributes);

int pthread_mutexattr_gettype(const pthread_mutexattr_t *attributes, int *kind);

int pthread_mutexattr_settype(pthread_mutexattr_t *attributes, int kind);

int pthread_mutexattr_getpshared(const pthread_mutexattr_t *attributes, int *sharing);

int pthread_mutexattr_setpshared(pthread_mutexattr_t *attributes, int sharing);

int pthread_mutexattr_getrobust(const pthread_mutexattr_t *attributes, int *robustness);

int pthread_mutexattr_setrobust(pthread_mutexattr_t *attributes, int robustness);

int pthread_mutexattr_getprotocol(const pthread_mutexattr_t *attributes, int *protocol);

int pthread_mutexattr_setprotocol(pthread_mutexattr_t *attributes, int protocol);

int pthread_mutexattr_getprioceiling(const pthread_mutexattr_t *attributes, int *priority);

int pthread_mutexattr_setprioceiling(pthread_mutexattr_t *attributes, int priority);

/* ------------------------------------------------------------------------------------------
 * One-time initialisation.
 * --------------------------------------------------------------------------------------- */

int pthread_once(pthread_once_t *once, void (*initialise)(void));

/* ------------------------------------------------------------------------------------------
 * Read-write locks.
 * --------------------------------------------------------------------------------------- */

#ifdef PTHREAD_RWLOCK_INITIALIZER
int pthread_rwlock_init(pthread_rwlock_t *lock, const pthread_rwlockattr_t *attributes);

int pthread_rwlock_destroy(pthread_rwlock_t *lock);

int pthread_rwlock_rdlock(pthread_rwlock_t *lock);

int pthread_rwlock_tryrdlock(pthread_rwlock_t *lock);

int pthread_rwlock_timedrdlock(pthread_rwlock_t *lock, const struct timespec *time);

int pthread_rwlock_clockrdlock(pthread_rwlock_t *lock,
                               clockid_t clock,
                               const struct timespec *time);

int pthread_rwlock_wrlock(pthread_rwlock_t *lock);

int pthread_rwlock_trywrlock(pthread_rwlock_t *lock);

int pthread_rwlock_timedwrlock(pthread_rwlock_t *lock, const struct timespec *time);

int pthread_rwlock_clockwrlock(pthread_rwlock_t *lock,
                               clockid_t clock,
                               const struct timespec *time);

int pthread_rwlock_unlock(pthread_rwlock_t *lock);

int pthread_rwlockattr_init(pthread_rwlockattr_t *attributes);

int pthread_rwlockattr_destroy(pthread_rwlockattr_t *attributes);

int pthread_rwlockattr_getkind_np(const pthread_rwlockattr_t *attributes, int *kind);

int pthread_rwlockattr_setkind_np(pthread_rwlockattr_t *attributes, int kind);

int pthread_rwlockattr_getpshared(const pthread_rwlockattr_t *attributes, int *sharing);

int pthread_rwlockattr_setpshared(pthread_rwlockattr_t *attributes, int sharing);
#endif

/* ------------------------------------------------------------------------------------------
 * Semaphores.
 * --------------------------------------------------------------------------------------- */

int sem_init(sem_t *semaphore, int shared, unsigned int value);

int sem_destroy(sem_t *semaphore);

sem_t *sem_open(const char *name, int flags, ...);

int sem_close(sem_t *semaphore);

int sem_unlink(const char *name);

int sem_post(sem_t *semaphore);

int sem_wait(sem_t *semaphore);

int sem_trywait(sem_t *semaphore);

int sem_timedwait(sem_t *semaphore, const struct timespec *time);

int sem_clockwait(sem_t *semaphore, clockid_t clock, const struct timespec *time);

int sem_getvalue(sem_t *semaphore, int *value);

/* ------------------------------------------------------------------------------------------
 * Spinlocks.
 * --------------------------------------------------------------------------------------- */

#ifdef PTHREAD_BARRIER_SERIAL_THREAD
int pthread_spin_init(pthread_spinlock_t *lock, int sharing);

int pthread_spin_destroy(pthread_spinlock_t *lock);

int pthread_spin_lock(pthread_spinlock_t *lock);

int pthread_spin_trylock(pthread_spinlock_t *lock);

int pthread_spin_unlock(pthread_spinlock_t *lock);
#endif

#ifdef __cplusplus
}
#endif

#endif /* RSYNC_POSIX_H */
