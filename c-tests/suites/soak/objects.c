/* Creates an epoch's objects, and at its end checks that each is free and has lost nothing. */
#include "soak.h"

#include <fcntl.h>

static void create_mutex(struct guarded_mutex *guard, int sharing, int type, int robustness,
                         int protocol)
{
    pthread_mutexattr_t attributes;
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_mutexattr_setpshared(&attributes, sharing));
    OK(pthread_mutexattr_settype(&attributes, type));
    OK(pthread_mutexattr_setrobust(&attributes, robustness));
    OK(pthread_mutexattr_setprotocol(&attributes, protocol));
    OK(pthread_mutex_init(&guard->mutex, &attributes));
    OK(pthread_mutexattr_destroy(&attributes));
    guard->type = type;
    guard->inside = NULL;
}

static void create_mutexes(struct objects *objects, int sharing, uint64_t *random)
{
    static const int types[] = {PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_RECURSIVE,
                                PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_ADAPTIVE_NP};
    for (size_t i = 0; i < COUNT(objects->mutexes); i++) {
        bool inherits = i >= COUNT(types) && below(random, 4) == 0;
        create_mutex(&objects->mutexes[i], sharing, types[inherits ? below(random, 3) : i % COUNT(types)],
                     PTHREAD_MUTEX_STALLED, inherits ? PTHREAD_PRIO_INHERIT : PTHREAD_PRIO_NONE);
    }
    for (size_t i = 0; i < COUNT(objects->robust_mutexes); i++)
        create_mutex(&objects->robust_mutexes[i], sharing, types[i], PTHREAD_MUTEX_ROBUST,
                     below(random, 8) == 0 ? PTHREAD_PRIO_INHERIT : PTHREAD_PRIO_NONE);
}

static void create_rwlock(struct guarded_rwlock *guard, int sharing, int preference)
{
    pthread_rwlockattr_t attributes;
    OK(pthread_rwlockattr_init(&attributes));
    OK(pthread_rwlockattr_setpshared(&attributes, sharing));
    OK(pthread_rwlockattr_setkind_np(&attributes, preference));
    OK(pthread_rwlock_init(&guard->rwlock, &attributes));
    OK(pthread_rwlockattr_destroy(&attributes));
}

static void create_semaphore_pool(struct semaphore_pool *pool, bool shared, bool named, int tokens)
{
    pool->tokens = tokens;
    pool->semaphore = &pool->storage;
    if (!named) {
        OK(sem_init(pool->semaphore, shared, tokens));
        return;
    }
    char name[64];
    snprintf(name, sizeof name, "/rsync-posix-soak.%d", getpid());
    pool->semaphore = sem_open(name, O_CREAT | O_EXCL, 0600, tokens);
    REQUIRE(pool->semaphore != SEM_FAILED);
    OK(sem_unlink(name));
}

static void create_condvar_pool(struct condvar_pool *pool, int sharing, bool robust, uint64_t *random)
{
    create_mutex(&pool->guard, sharing,
                 below(random, 2) ? PTHREAD_MUTEX_NORMAL : PTHREAD_MUTEX_ERRORCHECK,
                 robust ? PTHREAD_MUTEX_ROBUST : PTHREAD_MUTEX_STALLED, PTHREAD_PRIO_NONE);
    pool->clock = below(random, 2) ? CLOCK_REALTIME : CLOCK_MONOTONIC;
    pool->tokens = 1 + (int)below(random, 2);
    pool->available = pool->tokens;
    pool->broadcasts = robust || below(random, 4) == 0;
    pthread_condattr_t attributes;
    OK(pthread_condattr_init(&attributes));
    OK(pthread_condattr_setpshared(&attributes, sharing));
    OK(pthread_condattr_setclock(&attributes, pool->clock));
    OK(pthread_cond_init(&pool->returned, &attributes));
    OK(pthread_condattr_destroy(&attributes));
}

void create_objects(struct objects *objects, bool shared, uint64_t *random)
{
    int sharing = shared ? PTHREAD_PROCESS_SHARED : PTHREAD_PROCESS_PRIVATE;
    create_mutexes(objects, sharing, random);
    create_rwlock(&objects->rwlocks[0], sharing, PTHREAD_RWLOCK_DEFAULT_NP);
    create_rwlock(&objects->rwlocks[1], sharing, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    OK(pthread_spin_init(&objects->spinlock, sharing));
    create_semaphore_pool(&objects->semaphore_pools[0], shared, false, 1);
    create_semaphore_pool(&objects->semaphore_pools[1], shared, shared, 1 + (int)below(random, 3));
    for (size_t i = 0; i < COUNT(objects->condvar_pools); i++)
        create_condvar_pool(&objects->condvar_pools[i], sharing,
                            i == COUNT(objects->condvar_pools) - 1, random);

    pthread_barrierattr_t attributes;
    OK(pthread_barrierattr_init(&attributes));
    OK(pthread_barrierattr_setpshared(&attributes, sharing));
    OK(pthread_barrier_init(&objects->barrier, &attributes, board->mix.workers));
    OK(pthread_barrierattr_destroy(&attributes));
}

static void destroy_mutex(struct guarded_mutex *guard)
{
    recover_if_owner_died(&board->slots[0], guard, pthread_mutex_trylock(&guard->mutex));
    OK(pthread_mutex_unlock(&guard->mutex));
    OK(pthread_mutex_destroy(&guard->mutex));
}

static void destroy_semaphore_pool(struct semaphore_pool *pool)
{
    int value;
    OK(sem_getvalue(pool->semaphore, &value));
    EXPECT(value, pool->tokens);
    OK(pool->semaphore == &pool->storage ? sem_destroy(pool->semaphore) : sem_close(pool->semaphore));
}

void destroy_objects(struct objects *objects)
{
    for (size_t i = 0; i < COUNT(objects->mutexes); i++)
        destroy_mutex(&objects->mutexes[i]);
    for (size_t i = 0; i < COUNT(objects->robust_mutexes); i++)
        destroy_mutex(&objects->robust_mutexes[i]);
    for (size_t i = 0; i < COUNT(objects->rwlocks); i++) {
        OK(pthread_rwlock_trywrlock(&objects->rwlocks[i].rwlock));
        OK(pthread_rwlock_unlock(&objects->rwlocks[i].rwlock));
        OK(pthread_rwlock_destroy(&objects->rwlocks[i].rwlock));
    }
    OK(pthread_spin_trylock(&objects->spinlock));
    OK(pthread_spin_unlock(&objects->spinlock));
    OK(pthread_spin_destroy(&objects->spinlock));
    for (size_t i = 0; i < COUNT(objects->semaphore_pools); i++)
        destroy_semaphore_pool(&objects->semaphore_pools[i]);
    for (size_t i = 0; i < COUNT(objects->condvar_pools); i++) {
        struct condvar_pool *pool = &objects->condvar_pools[i];
        EXPECT(pool->available, pool->tokens);
        OK(BLOCK(&board->slots[0], pthread_cond_destroy, &pool->returned));
        destroy_mutex(&pool->guard);
    }
    OK(BLOCK(&board->slots[0], pthread_barrier_destroy, &objects->barrier));
}
