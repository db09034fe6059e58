/* Proves that a run measures the library that it claims to: the loader only warns of a bad preload,
 * and a call that a library lacks goes quietly to glibc. */
#include "workload.h"

#include <dlfcn.h>
#include <gnu/libc-version.h>
#include <string.h>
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

static const char *file_of(void *address)
{
    Dl_info info;
    return dladdr(address, &info) ? info.dli_fname : "an unknown file";
}

/* A NULL library means glibc. */
void require_provider(unsigned calls, const char *library)
{
    if (library == NULL)
        library = file_of((void *)gnu_get_libc_version);
    for (size_t i = 0; i < COUNT(known_calls); i++) {
        const char *provider = file_of(known_calls[i].address);
        if ((calls & known_calls[i].family) != 0 && strcmp(provider, library) != 0)
            die("%s comes from %s, not from %s", known_calls[i].name, provider, library);
    }
}
