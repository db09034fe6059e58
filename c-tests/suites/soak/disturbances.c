/* Activities that upset the others: signals, cancellation, unmapping, forks and kills. */
#include "soak.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>

bool in_child_process;

static sem_t posted_by_handlers;
static atomic_int signals_handled;
static struct guarded_mutex held_across_fork = {.mutex = PTHREAD_MUTEX_INITIALIZER};

/* Now and then it dawdles, which suspends a waiter or an owner at an arbitrary instruction. */
static void on_signal(int number)
{
    (void)number;
    int saved = errno;
    OK(sem_post(&posted_by_handlers));
    if (++signals_handled % 16 == 0)
        pause_us(signals_handled % 256 == 0 ? 2000 : 50);
    errno = saved;
}

void start_disturbances(uint64_t *random)
{
    OK(sem_init(&posted_by_handlers, false, 0));
    signals_handled = 0;
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = below(random, 2) ? SA_RESTART : 0};
    OK(sigaction(SIGUSR1, &action, NULL));
}

void finish_disturbances(void)
{
    int posts;
    OK(sem_getvalue(&posted_by_handlers, &posts));
    EXPECT(posts, signals_handled);
    OK(sem_destroy(&posted_by_handlers));
}

void send_signals(struct slot *self)
{
    OK(pthread_kill(workers[draw(self, board->mix.workers)], SIGUSR1));
}

struct slot *prepare_helper(struct slot *self, int index)
{
    struct slot *helper = self + 1 + index;
    helper->random = next_random(&self->random);
    return helper;
}

static void vacate(struct slot *helper)
{
    helper->id = 0;
    helper->call = NULL;
}

static void perform(struct slot *self, enum activity activity)
{
    activities[activity].step(self);
    self->operations[activity]++;
}

static int join_thread(pthread_t *thread, void **result)
{
    return pthread_join(*thread, result);
}

/* Gives the thread's result. */
void *join_helper(struct slot *self, struct slot *helper, pthread_t thread)
{
    void *result;
    OK(BLOCK(self, join_thread, &thread, &result));
    vacate(helper);
    return result;
}

static void *borrow_until_cancelled(void *slot)
{
    struct slot *self = slot;
    self->id = gettid();
    for (;;) {
        perform(self, draw(self, 2) ? SEMAPHORES : CONDVARS);
        pthread_testcancel();
    }
    return NULL;
}

/* Borrowing meanwhile makes the cancellation race with posts and signals. */
void cancel_a_waiter(struct slot *self)
{
    struct slot *helper = prepare_helper(self, 0);
    pthread_t thread;
    OK(pthread_create(&thread, NULL, borrow_until_cancelled, helper));
    pause_us(draw(self, 100));
    for (unsigned turns = draw(self, 64); turns > 0; turns--)
        perform(self, turns % 2 ? SEMAPHORES : CONDVARS);
    OK(pthread_cancel(thread));
    REQUIRE(join_helper(self, helper, thread) == PTHREAD_CANCELED);
}

enum farewell { BY_SEMAPHORE, BY_CONDVAR, BY_BARRIER, BY_RWLOCK, FAREWELLS };

struct doomed {
    enum farewell farewell;
    sem_t semaphore;
    pthread_mutex_t mutex;
    pthread_cond_t condvar;
    pthread_barrier_t barrier;
    pthread_rwlock_t rwlock;
    unsigned dawdling_us;
    bool released;
};

static void *release_doomed(void *argument)
{
    struct doomed *doomed = argument;
    if (doomed->farewell == BY_SEMAPHORE) {
        OK(sem_post(&doomed->semaphore));
    } else if (doomed->farewell == BY_CONDVAR) {
        OK(pthread_mutex_lock(&doomed->mutex));
        doomed->released = true;
        OK(pthread_cond_signal(&doomed->condvar));
        OK(pthread_mutex_unlock(&doomed->mutex));
    } else if (doomed->farewell == BY_RWLOCK) {
        /* Meeting the other thread's read lock this often earns a bias. */
        for (int i = 0; i < 128; i++) {
            OK(pthread_rwlock_rdlock(&doomed->rwlock));
            OK(pthread_rwlock_unlock(&doomed->rwlock));
        }
        OK(pthread_rwlock_rdlock(&doomed->rwlock));
        OK(sem_post(&doomed->semaphore));
        pause_us(doomed->dawdling_us);
        OK(pthread_rwlock_unlock(&doomed->rwlock));
    } else {
        pthread_barrier_wait(&doomed->barrier);
    }
    return NULL;
}

static void await_release(struct slot *self, struct doomed *doomed)
{
    if (doomed->farewell == BY_SEMAPHORE) {
        await_post(self, &doomed->semaphore);
    } else if (doomed->farewell == BY_RWLOCK) {
        await_post(self, &doomed->semaphore);
        OK(pthread_rwlock_unlock(&doomed->rwlock));
        OK(BLOCK(self, pthread_rwlock_wrlock, &doomed->rwlock));
        OK(pthread_rwlock_unlock(&doomed->rwlock));
    } else if (doomed->farewell == BY_CONDVAR) {
        OK(BLOCK(self, pthread_mutex_lock, &doomed->mutex));
        while (!doomed->released)
            OK(BLOCK(self, pthread_cond_wait, &doomed->condvar, &doomed->mutex));
        OK(pthread_mutex_unlock(&doomed->mutex));
    } else {
        BLOCK(self, pthread_barrier_wait, &doomed->barrier);
    }
}

/* The woken side makes the objects inaccessible, so a late touch by the releasing side faults. */
void free_at_once(struct slot *self)
{
    struct doomed *doomed = new_memory(sizeof *doomed, MAP_PRIVATE);
    doomed->farewell = draw(self, FAREWELLS);
    OK(sem_init(&doomed->semaphore, false, 0));
    OK(pthread_mutex_init(&doomed->mutex, NULL));
    OK(pthread_cond_init(&doomed->condvar, NULL));
    OK(pthread_barrier_init(&doomed->barrier, NULL, 2));
    doomed->rwlock = (pthread_rwlock_t)PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
    doomed->dawdling_us = draw(self, 2);
    if (doomed->farewell == BY_RWLOCK)
        OK(pthread_rwlock_rdlock(&doomed->rwlock));
    pthread_t thread;
    OK(pthread_create(&thread, NULL, release_doomed, doomed));
    await_release(self, doomed);
    OK(BLOCK(self, pthread_barrier_destroy, &doomed->barrier));
    OK(BLOCK(self, pthread_cond_destroy, &doomed->condvar));
    OK(pthread_mutex_destroy(&doomed->mutex));
    OK(pthread_rwlock_destroy(&doomed->rwlock));
    OK(sem_destroy(&doomed->semaphore));
    OK(mprotect(doomed, sizeof *doomed, PROT_NONE));
    OK(BLOCK(self, join_thread, &thread, NULL));
    OK(munmap(doomed, sizeof *doomed));
}

/* Returns true in the child. */
static bool fork_into(struct slot *helper)
{
    pid_t parent = getpid();
    pid_t child = fork();
    REQUIRE(child >= 0);
    if (child > 0) {
        helper->id = child;
        return false;
    }
    OK(prctl(PR_SET_PDEATHSIG, SIGKILL));
    REQUIRE(getppid() == parent);
    in_child_process = true;
    return true;
}

static int await_status(const volatile pid_t *child)
{
    int status;
    EXPECT(TEMP_FAILURE_RETRY(waitpid(*child, &status, 0)), *child);
    return status;
}

/* The child inherits a mutex on which threads that it does not have may be queued. */
void fork_with_lock_held(struct slot *self)
{
    static const enum activity on_shared_objects[] = {MUTEXES,    RWLOCKS,  SPINLOCK,
                                                      SEMAPHORES, CONDVARS, ROBUST_MUTEXES};
    struct slot *helper = prepare_helper(self, 0);
    lock_guard(self, &held_across_fork);
    pause_us(one_in(self, 8) ? 1500 : 0);
    if (fork_into(helper)) {
        OK(pthread_mutex_unlock(&held_across_fork.mutex));
        lock_guard(helper, &held_across_fork);
        OK(pthread_mutex_unlock(&held_across_fork.mutex));
        for (unsigned turns = draw(helper, 512); turns > 0; turns--)
            perform(helper, *PICK(helper, on_shared_objects));
        _exit(0);
    }
    occupy(self, &held_across_fork.inside);
    OK(pthread_mutex_unlock(&held_across_fork.mutex));
    OK(BLOCK(self, await_status, &helper->id));
    vacate(helper);
}

/* Makes it likely that the kill finds an owner. */
static void hold_for_long(struct slot *self)
{
    struct guarded_mutex *guard = PICK(self, shared_objects->robust_mutexes);
    lock_guard(self, guard);
    REQUIRE(guard->inside == NULL);
    guard->inside = self;
    pause_us(50);
    guard->inside = NULL;
    OK(pthread_mutex_unlock(&guard->mutex));
}

static void lock_until_killed(struct slot *self)
{
    /* glibc's condvars do not survive a killed waiter. */
    bool on_library = getenv("LD_PRELOAD") != NULL && getenv("FAULT") == NULL;
    bool may_wait = on_library && one_in(self, 4);
    bool holds_long = one_in(self, 3);
    struct condvar_pool *pools = shared_objects->condvar_pools;
    for (;;) {
        perform(self, ROBUST_MUTEXES);
        if (holds_long)
            hold_for_long(self);
        if (may_wait)
            eavesdrop(self, &pools[COUNT(shared_objects->condvar_pools) - 1]);
    }
}

static int await_first_operation(const struct slot *helper, uint64_t before)
{
    while (helper->operations[ROBUST_MUTEXES] == before)
        pause_us(20);
    return 0;
}

/* Kills land at arbitrary instructions: in a critical section, a lock, an unlock or a wait. */
void kill_processes(struct slot *self)
{
    int victims = 1 + (int)draw(self, HELPERS_PER_WORKER);
    uint64_t before = self[1].operations[ROBUST_MUTEXES];
    for (int i = 0; i < victims; i++) {
        struct slot *helper = prepare_helper(self, i);
        if (fork_into(helper))
            lock_until_killed(helper);
    }
    BLOCK(self, await_first_operation, self + 1, before);
    for (struct slot *helper = self + 1; helper <= self + victims; helper++) {
        pause_us(draw(self, 100));
        OK(kill(helper->id, SIGKILL));
    }
    for (struct slot *helper = self + 1; helper <= self + victims; helper++) {
        EXPECT(BLOCK(self, await_status, &helper->id), SIGKILL);
        vacate(helper);
    }
    self->operations[KILLS] += victims - 1; /* the caller counts one */
}
