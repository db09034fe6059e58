/* Activities that borrow a token from a pool, kept by a semaphore or by a mutex and a condvar.
 * A thread may be cancelled in any of their waits, and must then neither keep nor lose a token. */
#include "soak.h"

enum { TRY, TIMED, CLOCKED, ATTEMPT_KINDS = 12 };

struct pool_user {
    struct slot *self;
    struct condvar_pool *pool;
};

static bool attempt_semaphore(struct slot *self, sem_t *semaphore)
{
    unsigned attempt = draw(self, ATTEMPT_KINDS);
    struct timespec deadline;
    int result;
    if (attempt == TRY) {
        result = sem_trywait(semaphore);
    } else if (attempt == TIMED) {
        deadline = soon(self, CLOCK_REALTIME);
        result = BLOCK(self, sem_timedwait, semaphore, &deadline);
    } else if (attempt == CLOCKED) {
        deadline = soon(self, CLOCK_MONOTONIC);
        result = BLOCK(self, sem_clockwait, semaphore, CLOCK_MONOTONIC, &deadline);
    } else {
        result = BLOCK(self, sem_wait, semaphore);
    }
    if (result == 0)
        return true;
    if (attempt == TRY) {
        EXPECT(errno, EAGAIN);
    } else if (errno == ETIMEDOUT) {
        REQUIRE(attempt == TIMED || attempt == CLOCKED);
        self->timeouts++;
    } else {
        EXPECT(errno, EINTR);
        REQUIRE(board->mix.weights[SIGNALS] > 0 || board->mix.preempts);
    }
    return false;
}

void use_semaphore(struct slot *self)
{
    struct objects *objects = some_objects(self);
    struct semaphore_pool *pool = PICK(self, objects->semaphore_pools);
    if (!attempt_semaphore(self, pool->semaphore))
        return;
    REQUIRE(++pool->holders <= pool->tokens);
    maybe_delay(self);
    pool->holders--;
    OK(sem_post(pool->semaphore));
}

void await_post(struct slot *self, sem_t *semaphore)
{
    while (BLOCK(self, sem_wait, semaphore) != 0)
        EXPECT(errno, EINTR);
}

/* Also the clean-up after a cancellation, which must find the mutex held. */
static void leave_pool(void *argument)
{
    const struct pool_user *user = argument;
    occupy(user->self, &user->pool->guard.inside);
    OK(pthread_mutex_unlock(&user->pool->guard.mutex));
}

/* Returns false after a timeout. */
static bool await_return(struct slot *self, struct condvar_pool *pool, unsigned attempt)
{
    pthread_mutex_t *mutex = &pool->guard.mutex;
    struct timespec deadline;
    int result;
    if (attempt == TIMED) {
        deadline = soon(self, pool->clock);
        result = BLOCK(self, pthread_cond_timedwait, &pool->returned, mutex, &deadline);
    } else if (attempt == CLOCKED) {
        deadline = soon(self, CLOCK_MONOTONIC);
        result = BLOCK(self, pthread_cond_clockwait, &pool->returned, mutex, CLOCK_MONOTONIC, &deadline);
    } else {
        result = BLOCK(self, pthread_cond_wait, &pool->returned, mutex);
    }
    if ((attempt == TIMED || attempt == CLOCKED) && result == ETIMEDOUT) {
        self->timeouts++;
        return false;
    }
    recover_if_owner_died(self, &pool->guard, result);
    return true;
}

/* A waiter that times out still takes a free token: POSIX lets it have consumed the signal. */
static bool borrow_token(struct slot *self, struct condvar_pool *pool)
{
    struct pool_user user = {self, pool};
    volatile bool borrowed = false;
    lock_guard(self, &pool->guard);
    pthread_cleanup_push(leave_pool, &user);
    unsigned attempt = draw(self, ATTEMPT_KINDS);
    while (pool->available == 0 && await_return(self, pool, attempt))
        continue;
    borrowed = pool->available > 0;
    pool->available -= borrowed;
    pthread_cleanup_pop(true);
    return borrowed;
}

static void announce_return(struct slot *self, struct condvar_pool *pool)
{
    OK(pool->broadcasts ? BLOCK(self, pthread_cond_broadcast, &pool->returned)
                        : BLOCK(self, pthread_cond_signal, &pool->returned));
}

void use_condvar(struct slot *self)
{
    struct objects *objects = some_objects(self);
    /* A cancelled thread cannot be told EOWNERDEAD, so helpers keep off the robust pool. */
    bool is_helper = (self - board->slots) % SLOTS_PER_WORKER != 0;
    struct condvar_pool *pool =
        &objects->condvar_pools[draw(self, COUNT(objects->condvar_pools) - is_helper)];
    if (!borrow_token(self, pool))
        return;
    maybe_delay(self);
    bool announce_inside = draw(self, 2);
    lock_guard(self, &pool->guard);
    REQUIRE(++pool->available <= pool->tokens);
    if (announce_inside)
        announce_return(self, pool);
    leave_pool(&(struct pool_user){self, pool});
    if (!announce_inside)
        announce_return(self, pool);
}

/* Waits among the borrowers but takes nothing, so it can be killed at any moment. */
void eavesdrop(struct slot *self, struct condvar_pool *pool)
{
    lock_guard(self, &pool->guard);
    await_return(self, pool, draw(self, 4));
    leave_pool(&(struct pool_user){self, pool});
}
