/* Names and symbol versions that only programs built against an older glibc refer to. */
#include "objects.h"

#include <dlfcn.h>

#define OLD(name, version, ...)                                              \
    int old_##name(__VA_ARGS__);                                             \
    __asm__(".symver old_" #name ", " #name "@GLIBC_" version)

OLD(__pthread_mutexattr_init, "2.2.5", pthread_mutexattr_t *);
OLD(__pthread_mutexattr_settype, "2.2.5", pthread_mutexattr_t *, int);
OLD(__pthread_mutexattr_destroy, "2.2.5", pthread_mutexattr_t *);
OLD(__pthread_mutex_init, "2.2.5", pthread_mutex_t *, const pthread_mutexattr_t *);
OLD(__pthread_mutex_lock, "2.2.5", pthread_mutex_t *);
OLD(__pthread_mutex_trylock, "2.2.5", pthread_mutex_t *);
OLD(__pthread_mutex_unlock, "2.2.5", pthread_mutex_t *);
OLD(__pthread_mutex_destroy, "2.2.5", pthread_mutex_t *);
OLD(__pthread_rwlock_init, "2.2.5", pthread_rwlock_t *, const pthread_rwlockattr_t *);
OLD(__pthread_rwlock_rdlock, "2.2.5", pthread_rwlock_t *);
OLD(__pthread_rwlock_tryrdlock, "2.2.5", pthread_rwlock_t *);
OLD(__pthread_rwlock_wrlock, "2.2.5", pthread_rwlock_t *);
OLD(__pthread_rwlock_trywrlock, "2.2.5", pthread_rwlock_t *);
OLD(__pthread_rwlock_unlock, "2.2.5", pthread_rwlock_t *);
OLD(__pthread_rwlock_destroy, "2.2.5", pthread_rwlock_t *);
OLD(__pthread_once, "2.2.5", pthread_once_t *, void (*)(void));
OLD(pthread_mutexattr_setkind_np, "2.2.5", pthread_mutexattr_t *, int);
OLD(pthread_mutexattr_getkind_np, "2.2.5", const pthread_mutexattr_t *, int *);
OLD(pthread_mutexattr_setrobust_np, "2.4", pthread_mutexattr_t *, int);
OLD(pthread_mutexattr_getrobust_np, "2.4", const pthread_mutexattr_t *, int *);
OLD(pthread_mutex_consistent_np, "2.4", pthread_mutex_t *);
OLD(pthread_cond_init, "2.2.5", pthread_cond_t *, const pthread_condattr_t *);
OLD(pthread_cond_timedwait, "2.2.5", pthread_cond_t *, pthread_mutex_t *, const struct timespec *);
OLD(pthread_cond_destroy, "2.2.5", pthread_cond_t *);
OLD(sem_post, "2.2.5", sem_t *);

static void *file_of(void *function)
{
    Dl_info symbol;
    CHECK(dladdr(function, &symbol) != 0);
    return symbol.dli_fbase;
}

TEST(old_versions_reach_the_same_implementation)
{
    void *current = file_of(dlsym(RTLD_DEFAULT, "pthread_mutex_lock"));
    CHECK(file_of(old___pthread_mutex_lock) == current);
    CHECK(file_of(old_pthread_cond_timedwait) == current);
    CHECK(file_of(old_sem_post) == current);
}

TEST(mutex_aliases)
{
    pthread_mutexattr_t set;
    pthread_mutex_t mutex;
    CHECK_OK(old___pthread_mutexattr_init(&set));
    CHECK_OK(old___pthread_mutexattr_settype(&set, PTHREAD_MUTEX_ERRORCHECK));
    CHECK_OK(old___pthread_mutex_init(&mutex, &set));
    CHECK_OK(old___pthread_mutexattr_destroy(&set));
    CHECK_OK(old___pthread_mutex_lock(&mutex));
    CHECK_ERROR(pthread_mutex_lock(&mutex), EDEADLK);
    CHECK_ERROR(old___pthread_mutex_trylock(&mutex), EBUSY);
    CHECK_ERROR(old___pthread_mutex_destroy(&mutex), EBUSY);
    CHECK_OK(old___pthread_mutex_unlock(&mutex));
    CHECK_OK(old___pthread_mutex_destroy(&mutex));
}

TEST(non_portable_mutex_names)
{
    pthread_mutexattr_t set;
    pthread_mutex_t mutex;
    int value;
    CHECK_OK(pthread_mutexattr_init(&set));
    CHECK_OK(old_pthread_mutexattr_setkind_np(&set, PTHREAD_MUTEX_RECURSIVE_NP));
    CHECK_OK(old_pthread_mutexattr_getkind_np(&set, &value));
    CHECK_EQ(value, PTHREAD_MUTEX_RECURSIVE);
    CHECK_OK(old_pthread_mutexattr_setrobust_np(&set, PTHREAD_MUTEX_ROBUST));
    CHECK_OK(old_pthread_mutexattr_getrobust_np(&set, &value));
    CHECK_EQ(value, PTHREAD_MUTEX_ROBUST);
    CHECK_OK(pthread_mutex_init(&mutex, &set));
    CHECK_OK(in_thread(lock_only, &mutex));
    CHECK_ERROR(pthread_mutex_lock(&mutex), EOWNERDEAD);
    CHECK_OK(old_pthread_mutex_consistent_np(&mutex));
    CHECK_OK(pthread_mutex_unlock(&mutex));
    CHECK_OK(lock_and_unlock(&mutex));
}

TEST(rwlock_aliases)
{
    pthread_rwlock_t rwlock;
    CHECK_OK(old___pthread_rwlock_init(&rwlock, NULL));
    CHECK_OK(old___pthread_rwlock_rdlock(&rwlock));
    CHECK_OK(old___pthread_rwlock_tryrdlock(&rwlock));
    CHECK_ERROR(old___pthread_rwlock_trywrlock(&rwlock), EBUSY);
    CHECK_OK(pthread_rwlock_unlock(&rwlock));
    CHECK_OK(old___pthread_rwlock_unlock(&rwlock));
    CHECK_OK(old___pthread_rwlock_wrlock(&rwlock));
    CHECK_ERROR(pthread_rwlock_rdlock(&rwlock), EDEADLK);
    CHECK_OK(pthread_rwlock_unlock(&rwlock));
    CHECK_OK(old___pthread_rwlock_destroy(&rwlock));
}

static int runs;

static void count_run(void)
{
    runs++;
}

TEST(once_alias)
{
    pthread_once_t once = PTHREAD_ONCE_INIT;
    CHECK_OK(old___pthread_once(&once, count_run));
    CHECK_OK(pthread_once(&once, abort));
    CHECK_EQ(runs, 1);
}

TEST(first_condvar_version)
{
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t condvar;
    struct timespec soon = in_ms(CLOCK_REALTIME, 1);
    CHECK_OK(old_pthread_cond_init(&condvar, NULL));
    CHECK_OK(pthread_mutex_lock(&mutex));
    CHECK_ERROR(old_pthread_cond_timedwait(&condvar, &mutex, &soon), ETIMEDOUT);
    CHECK_OK(old_pthread_cond_destroy(&condvar));
}
