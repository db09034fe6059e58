/* One thread alone with each primitive. Operations go in batches, to keep the loop's cost out. */
#include "workload.h"

#include <sys/syscall.h>
#include <unistd.h>

enum { BATCH = 256 };

#define LONE_PATTERN(name, families, operation)        \
    static void name##_work(struct worker *self)       \
    {                                                  \
        struct objects *objects = &self->run->objects; \
        while (keep_going(self)) {                     \
            for (int i = 0; i < BATCH; i++)            \
                operation(objects);                    \
            count_operations(self, BATCH);             \
        }                                              \
    }                                                  \
    const struct pattern name = {.work = name##_work, .calls = families}

static int initialisations;

static inline void lock_and_unlock(struct objects *objects)
{
    OK(pthread_mutex_lock(&objects->mutex));
    OK(pthread_mutex_unlock(&objects->mutex));
}

static inline void read_and_unlock(struct objects *objects)
{
    OK(pthread_rwlock_rdlock(&objects->rwlock));
    OK(pthread_rwlock_unlock(&objects->rwlock));
}

static inline void write_and_unlock(struct objects *objects)
{
    OK(pthread_rwlock_wrlock(&objects->rwlock));
    OK(pthread_rwlock_unlock(&objects->rwlock));
}

static inline void wait_and_post(struct objects *objects)
{
    OK(sem_wait(&objects->semaphore));
    OK(sem_post(&objects->semaphore));
}

static inline void spin_and_unlock(struct objects *objects)
{
    OK(pthread_spin_lock(&objects->spinlock));
    OK(pthread_spin_unlock(&objects->spinlock));
}

static inline void signal_nobody(struct objects *objects)
{
    OK(pthread_cond_signal(&objects->condvars[0]));
}

static inline void pass_barrier(struct objects *objects)
{
    REQUIRE(pthread_barrier_wait(&objects->barrier) == PTHREAD_BARRIER_SERIAL_THREAD);
}

static void initialise(void)
{
    initialisations++;
}

static inline void call_once_again(struct objects *objects)
{
    OK(pthread_once(&objects->once, initialise));
    REQUIRE(initialisations == 1);
}

static inline void ask_for_parent(struct objects *objects)
{
    (void)objects;
    REQUIRE(syscall(SYS_getppid) >= 0);
}

LONE_PATTERN(lone_mutex, MUTEX, lock_and_unlock);
LONE_PATTERN(lone_reader, RWLOCK, read_and_unlock);
LONE_PATTERN(lone_writer, RWLOCK, write_and_unlock);
LONE_PATTERN(lone_semaphore, SEMAPHORE, wait_and_post);
LONE_PATTERN(lone_spinlock, SPINLOCK, spin_and_unlock);
LONE_PATTERN(lone_signal, CONDVAR, signal_nobody);
LONE_PATTERN(lone_barrier, BARRIER, pass_barrier);
LONE_PATTERN(lone_once, ONCE, call_once_again);
LONE_PATTERN(lone_syscall, SYSCALL, ask_for_parent);
