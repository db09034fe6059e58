/* A worker feeds a small pool of threads and awaits each batch, as a server does. Some of the pool
 * sleep while one is still awake, which is when the library hands a job over without a wake-up. No
 * later job makes up for one that is lost. */
#include "soak.h"

/* A count of units, kept by a semaphore or by a mutex and a condvar. */
struct tally {
    bool uses_semaphore;
    sem_t semaphore;
    pthread_mutex_t mutex;
    pthread_cond_t condvar;
    unsigned units;
};

struct server {
    struct slot *self;
    struct tally *jobs, *results;
    const atomic_bool *is_closed;
    pthread_t thread;
};

static void open_tally(struct tally *tally, bool uses_semaphore)
{
    *tally = (struct tally){.uses_semaphore = uses_semaphore,
                            .mutex = PTHREAD_MUTEX_INITIALIZER,
                            .condvar = PTHREAD_COND_INITIALIZER};
    OK(sem_init(&tally->semaphore, false, 0));
}

static void close_tally(struct slot *self, struct tally *tally)
{
    REQUIRE(tally->units == 0 && sem_trywait(&tally->semaphore) == -1);
    OK(sem_destroy(&tally->semaphore));
    OK(BLOCK(self, pthread_cond_destroy, &tally->condvar));
    OK(pthread_mutex_destroy(&tally->mutex));
}

static void give(struct slot *self, struct tally *tally)
{
    maybe_preempt_soon(self);
    if (tally->uses_semaphore) {
        OK(sem_post(&tally->semaphore));
        return;
    }
    bool signals_inside = draw(self, 2);
    OK(BLOCK(self, pthread_mutex_lock, &tally->mutex));
    tally->units++;
    if (signals_inside)
        OK(pthread_cond_signal(&tally->condvar));
    OK(pthread_mutex_unlock(&tally->mutex));
    if (!signals_inside)
        OK(pthread_cond_signal(&tally->condvar));
}

static void take(struct slot *self, struct tally *tally)
{
    if (tally->uses_semaphore) {
        await_post(self, &tally->semaphore);
        return;
    }
    OK(BLOCK(self, pthread_mutex_lock, &tally->mutex));
    while (tally->units == 0)
        OK(BLOCK(self, pthread_cond_wait, &tally->condvar, &tally->mutex));
    tally->units--;
    OK(pthread_mutex_unlock(&tally->mutex));
}

static void *serve(void *argument)
{
    const struct server *server = argument;
    struct slot *self = server->self;
    self->id = gettid();
    start_preemption();
    for (take(self, server->jobs); !*server->is_closed; take(self, server->jobs)) {
        maybe_delay(self);
        self->operations[JOBS]++;
        give(self, server->results);
    }
    stop_preemption();
    return NULL;
}

void feed_a_pool(struct slot *self)
{
    struct tally jobs, results;
    struct server servers[HELPERS_PER_WORKER];
    atomic_bool is_closed = false;
    open_tally(&jobs, draw(self, 2));
    open_tally(&results, draw(self, 2));
    for (int i = 0; i < HELPERS_PER_WORKER; i++) {
        servers[i] = (struct server){prepare_helper(self, i), &jobs, &results, &is_closed, 0};
        OK(pthread_create(&servers[i].thread, NULL, serve, &servers[i]));
    }
    for (unsigned batches = draw(self, 256); batches > 0; batches--) {
        unsigned size = one_in(self, 4) ? 1 + draw(self, 4) : 1;
        for (unsigned i = 0; i < size; i++)
            give(self, &jobs);
        for (unsigned i = 0; i < size; i++)
            take(self, &results);
    }
    is_closed = true;
    for (int i = 0; i < HELPERS_PER_WORKER; i++)
        give(self, &jobs);
    for (int i = 0; i < HELPERS_PER_WORKER; i++)
        join_helper(self, servers[i].self, servers[i].thread);
    close_tally(self, &jobs);
    close_tally(self, &results);
}
