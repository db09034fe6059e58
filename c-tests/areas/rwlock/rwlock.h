/* Task bodies for rwlocks, and a way to make readers announce themselves in slots. */
#ifndef RWLOCK_H
#define RWLOCK_H

#include "objects.h"

static inline int unlock_after(pthread_rwlock_t *rwlock, int error)
{
    return error != 0 ? error : pthread_rwlock_unlock(rwlock);
}

static inline int read_once(void *rwlock)
{
    return unlock_after(rwlock, pthread_rwlock_rdlock(rwlock));
}

static inline int write_once(void *rwlock)
{
    return unlock_after(rwlock, pthread_rwlock_wrlock(rwlock));
}

static inline int try_to_read(void *rwlock)
{
    return unlock_after(rwlock, pthread_rwlock_tryrdlock(rwlock));
}

static inline int try_to_write(void *rwlock)
{
    return unlock_after(rwlock, pthread_rwlock_trywrlock(rwlock));
}

static int has_written __attribute__((unused));

static inline int write_and_say_so(void *rwlock)
{
    CHECK_OK(pthread_rwlock_wrlock(rwlock));
    STORE(has_written, true);
    return pthread_rwlock_unlock(rwlock);
}

static inline int read_after_the_writer(void *rwlock)
{
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    CHECK(LOAD(has_written));
    return pthread_rwlock_unlock(rwlock);
}

static inline int read_often(void *rwlock)
{
    for (int i = 0; i < 1000; i++)
        CHECK_OK(read_once(rwlock));
    return 0;
}

/* Whether a read lock leaves every byte of the lock as it was. */
static inline bool is_biased(pthread_rwlock_t *rwlock)
{
    char before[sizeof *rwlock];
    memcpy(before, rwlock, sizeof before);
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    bool is_untouched = memcmp(before, rwlock, sizeof before) == 0;
    CHECK_OK(pthread_rwlock_unlock(rwlock));
    return is_untouched;
}

static inline void let_readers_meet(pthread_rwlock_t *rwlock)
{
    CHECK_OK(pthread_rwlock_rdlock(rwlock));
    CHECK_OK(in_thread(read_often, rwlock));
    CHECK_OK(pthread_rwlock_unlock(rwlock));
}

static inline void make_biased(pthread_rwlock_t *rwlock)
{
    let_readers_meet(rwlock);
    CHECK_EQ(is_biased(rwlock), on_library());
}

#endif
