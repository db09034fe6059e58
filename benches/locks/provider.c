/* Proves that a run measures the library that it claims to. */
#include "workload.h"

#include <unistd.h>

#define CALL(family, function) {family, #function, (void *)function}

static const struct {
    enum calls family;
    const char *name;
    void *address;
} known_calls[] = {
    CALL(MUTEX, pthread_mutex_init),       CALL(MUTEX, pthread_mutex_lock),
    CALL(MUTEX, pthread_mutex_unlock),     CALL(CONDVAR, pthread_cond_init),
    CALL(CONDVAR, pthread_cond_wait),      CALL(CONDVAR, pthread_cond_signal),
    CALL(CONDVAR, pthread_cond_broadcast), CALL(RWLOCK, pthread_rwlock_init),
    CALL(RWLOCK, pthread_rwlock_rdlock),   CALL(RWLOCK, pthread_rwlock_wrlock),
    CALL(RWLOCK, pthread_rwlock_unlock),   CALL(SEMAPHORE, sem_init),
    CALL(SEMAPHORE, sem_wait),             CALL(SEMAPHORE, sem_post),
    CALL(BARRIER, pthread_barrier_init),   CALL(BARRIER, pthread_barrier_wait),
    CALL(SPINLOCK, pthread_spin_init),     CALL(SPINLOCK, pthread_spin_lock),
    CALL(SPINLOCK, pthread_spin_unlock),   CALL(ONCE, pthread_once),
    CALL(SYSCALL, syscall),
};

void require_calls(unsigned calls)
{
    for (size_t i = 0; i < COUNT(known_calls); i++) {
        if (calls & known_calls[i].family)
            require_from_peer(known_calls[i].name, known_calls[i].address);
    }
}
