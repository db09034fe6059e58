/* The programs that the simulated threads run. Each keeps a shared counter under its lock and a tally
 * in each thread, and the two must agree at the end. */
#include "simulation.h"

#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <time.h>

#define OWN_LINE _Alignas(LINE_SIZE)

enum { QUEUE_SLOTS = 16, POOL_BACKLOG = 256, TIMEOUT_NS = 20000 };

struct thread {
    OWN_LINE volatile uint64_t operations;
    uint64_t tally;
    uint64_t random;
    int index;
    int count;
    struct workload workload;
    struct shared *shared;
};

/* A small lock shares its line with the data that it guards, as it would in a program. The data is
 * volatile so that an update is a load and a store, between which a faulty lock lets others in. */
struct shared {
    OWN_LINE volatile bool is_stopping;
    OWN_LINE pthread_mutex_t mutex;
    volatile uint64_t under_mutex;
    volatile uint64_t progress;
    volatile int producers_left;
    OWN_LINE pthread_cond_t to_consumers;
    OWN_LINE pthread_cond_t to_producers;
    OWN_LINE volatile uint64_t queue[QUEUE_SLOTS];
    OWN_LINE sem_t semaphore;
    volatile uint64_t under_semaphore;
    OWN_LINE sem_t tasks;
    OWN_LINE _Atomic uint64_t tasks_taken;
    OWN_LINE volatile uint64_t tasks_posted;
    OWN_LINE pthread_spinlock_t spinlock;
    volatile uint64_t under_spinlock;
    OWN_LINE pthread_rwlock_t rwlock;
    OWN_LINE volatile uint64_t under_rwlock[2];
    OWN_LINE pthread_barrier_t barrier;
    OWN_LINE volatile uint64_t last_round;
    struct thread threads[MAX_CORES];
};

static struct shared *state;

static uint32_t random_below(struct thread *self, uint32_t limit)
{
    self->random = self->random * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (uint32_t)((self->random >> 32) * limit >> 32);
}

/* From half to one and a half times `ns`, or the threads would fall into step. */
static void compute_for(struct thread *self, int ns)
{
    if (ns != 0)
        machine_compute((uint64_t)ns * (NS / 2 + random_below(self, NS)));
}

static void update(struct thread *self, volatile uint64_t *counter)
{
    uint64_t before = *counter;
    compute_for(self, self->workload.inside_ns);
    *counter = before + 1;
    self->tally++;
}

static void finish_operation(struct thread *self)
{
    self->operations++;
    compute_for(self, self->workload.outside_ns);
}

static void use_mutex(struct thread *self)
{
    for (struct shared *shared = self->shared; !shared->is_stopping; finish_operation(self)) {
        OK(pthread_mutex_lock(&shared->mutex));
        update(self, &shared->under_mutex);
        OK(pthread_mutex_unlock(&shared->mutex));
    }
}

static void use_semaphore(struct thread *self)
{
    for (struct shared *shared = self->shared; !shared->is_stopping; finish_operation(self)) {
        OK(sem_wait(&shared->semaphore));
        update(self, &shared->under_semaphore);
        OK(sem_post(&shared->semaphore));
    }
}

static void use_spinlock(struct thread *self)
{
    for (struct shared *shared = self->shared; !shared->is_stopping; finish_operation(self)) {
        OK(pthread_spin_lock(&shared->spinlock));
        update(self, &shared->under_spinlock);
        OK(pthread_spin_unlock(&shared->spinlock));
    }
}

static void use_and_unlock_rwlock(struct thread *self, bool writes, int ns)
{
    volatile uint64_t *pair = self->shared->under_rwlock;
    uint64_t first = pair[0];
    if (writes)
        pair[0] = first + 1;
    compute_for(self, ns);
    REQUIRE(pair[1] == first && pair[0] == first + writes);
    if (writes)
        pair[1] = first + 1;
    self->tally += writes;
    OK(pthread_rwlock_unlock(&self->shared->rwlock));
}

static void use_rwlock(struct thread *self)
{
    for (struct shared *shared = self->shared; !shared->is_stopping; finish_operation(self)) {
        bool writes = (int)random_below(self, 100) < self->workload.write_percent;
        OK(writes ? pthread_rwlock_wrlock(&shared->rwlock) : pthread_rwlock_rdlock(&shared->rwlock));
        use_and_unlock_rwlock(self, writes, self->workload.inside_ns);
    }
}

static uint64_t ns_of(struct timespec time)
{
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

static bool lock_rwlock_in_time(pthread_rwlock_t *rwlock, bool writes)
{
    struct timespec now;
    OK(clock_gettime(CLOCK_REALTIME, &now));
    uint64_t end = ns_of(now) + TIMEOUT_NS;
    struct timespec deadline = {end / 1000000000, end % 1000000000};
    int error = writes ? pthread_rwlock_timedwrlock(rwlock, &deadline) : pthread_rwlock_timedrdlock(rwlock, &deadline);
    OK(clock_gettime(CLOCK_REALTIME, &now));
    REQUIRE(error == 0 || (error == ETIMEDOUT && ns_of(now) >= end));
    return error == 0;
}

/* Of every four threads one is a timed writer and one a timed reader. The others are untimed
 * readers, but for the first thread, whose long writes make the timed ones give up. */
static void use_rwlock_with_timeouts(struct thread *self)
{
    bool is_timed = self->index % 2 == 1, writes = self->index == 0 || self->index % 4 == 1;
    for (struct shared *shared = self->shared; !shared->is_stopping; finish_operation(self)) {
        if (!is_timed)
            OK(writes ? pthread_rwlock_wrlock(&shared->rwlock) : pthread_rwlock_rdlock(&shared->rwlock));
        else if (!lock_rwlock_in_time(&shared->rwlock, writes))
            continue;
        use_and_unlock_rwlock(self, writes, self->index == 0 ? 25 * TIMEOUT_NS : self->workload.inside_ns);
    }
}

static void retire_producer(struct shared *shared)
{
    OK(pthread_mutex_lock(&shared->mutex));
    shared->producers_left--;
    OK(pthread_cond_broadcast(&shared->to_consumers));
    OK(pthread_mutex_unlock(&shared->mutex));
}

/* Items put so far are in `progress`, and those taken in `under_mutex`. Returns with the mutex,
 * unless no more will come. */
static bool await_item(struct shared *shared)
{
    OK(pthread_mutex_lock(&shared->mutex));
    while (shared->progress == shared->under_mutex) {
        if (shared->producers_left == 0) {
            OK(pthread_mutex_unlock(&shared->mutex));
            return false;
        }
        OK(pthread_cond_wait(&shared->to_consumers, &shared->mutex));
    }
    return true;
}

static void use_condvar_pool(struct thread *self)
{
    struct shared *shared = self->shared;
    if (self->index != 0) {
        for (; await_item(shared); self->operations++) {
            shared->under_mutex++;
            OK(pthread_mutex_unlock(&shared->mutex));
            compute_for(self, self->workload.inside_ns);
        }
        return;
    }
    for (; !shared->is_stopping; compute_for(self, self->workload.outside_ns)) {
        OK(pthread_mutex_lock(&shared->mutex));
        if (shared->progress - shared->under_mutex < POOL_BACKLOG) {
            shared->progress++;
            self->tally++;
            OK(pthread_cond_signal(&shared->to_consumers));
        }
        OK(pthread_mutex_unlock(&shared->mutex));
    }
    retire_producer(shared);
}

static void use_semaphore_pool(struct thread *self)
{
    struct shared *shared = self->shared;
    if (self->index != 0) {
        for (;; self->operations++) {
            OK(sem_wait(&shared->tasks));
            uint64_t task = ++shared->tasks_taken;
            REQUIRE(task <= machine_peek(&shared->tasks_posted));
            if (task > shared->last_round)
                return;
            compute_for(self, self->workload.inside_ns);
        }
    }
    for (; !shared->is_stopping; compute_for(self, self->workload.outside_ns)) {
        shared->tasks_posted++;
        OK(sem_post(&shared->tasks));
    }
    shared->last_round = shared->tasks_posted;
    for (int i = 1; i < self->count; i++) {
        shared->tasks_posted++;
        OK(sem_post(&shared->tasks));
    }
    self->tally = shared->tasks_posted;
}

static void use_queue(struct thread *self)
{
    struct shared *shared = self->shared;
    if (self->index % 2 == 1) {
        for (; await_item(shared); finish_operation(self)) {
            uint64_t item = shared->under_mutex++;
            REQUIRE(shared->queue[item % QUEUE_SLOTS] == item);
            OK(pthread_cond_signal(&shared->to_producers));
            OK(pthread_mutex_unlock(&shared->mutex));
        }
        return;
    }
    for (; !shared->is_stopping; compute_for(self, self->workload.outside_ns)) {
        OK(pthread_mutex_lock(&shared->mutex));
        while (shared->progress - shared->under_mutex == QUEUE_SLOTS)
            OK(pthread_cond_wait(&shared->to_producers, &shared->mutex));
        uint64_t item = shared->progress++;
        shared->queue[item % QUEUE_SLOTS] = item;
        self->tally++;
        OK(pthread_cond_signal(&shared->to_consumers));
        OK(pthread_mutex_unlock(&shared->mutex));
    }
    retire_producer(shared);
}

/* The first thread announces a round in `progress`, and waits until all have answered it. */
static void use_broadcast(struct thread *self)
{
    struct shared *shared = self->shared;
    uint64_t listeners = (uint64_t)self->count - 1;
    for (uint64_t round = 1; round <= shared->last_round; round++) {
        OK(pthread_mutex_lock(&shared->mutex));
        if (self->index == 0) {
            if (shared->is_stopping)
                shared->last_round = round;
            shared->progress = round;
            OK(pthread_cond_broadcast(&shared->to_consumers));
            while (shared->under_mutex < round * listeners)
                OK(pthread_cond_wait(&shared->to_producers, &shared->mutex));
        } else {
            while (shared->progress < round)
                OK(pthread_cond_wait(&shared->to_consumers, &shared->mutex));
            REQUIRE(shared->progress == round);
            if (++shared->under_mutex == round * listeners)
                OK(pthread_cond_signal(&shared->to_producers));
            self->tally++;
            self->operations++;
        }
        OK(pthread_mutex_unlock(&shared->mutex));
        compute_for(self, self->workload.outside_ns);
    }
}

/* A thread's operations are its arrivals. */
static void use_barrier(struct thread *self)
{
    struct shared *shared = self->shared;
    const struct thread *neighbour = &shared->threads[(self->index + 1) % self->count];
    for (uint64_t round = 1; round <= shared->last_round; round++) {
        if (self->index == 0 && shared->is_stopping)
            shared->last_round = round;
        finish_operation(self);
        self->tally++;
        int answer = pthread_barrier_wait(&shared->barrier);
        REQUIRE(answer == 0 || answer == PTHREAD_BARRIER_SERIAL_THREAD);
        REQUIRE(machine_peek(&neighbour->tally) >= round);
        if (answer == PTHREAD_BARRIER_SERIAL_THREAD)
            shared->under_mutex += (uint64_t)self->count;
    }
}

const struct workload workloads[] = {
    {"mutex-tight", "lock, add one, unlock", use_mutex, 0, 0, 0},
    {"mutex-work", "50 ns inside a mutex and 200 ns outside", use_mutex, 50, 200, 0},
    {"mutex-light", "100 ns inside and 20 us outside, which 64 threads need not saturate", use_mutex, 100, 20000, 0},
    {"semaphore", "a semaphore as a lock, with 50 ns inside and 200 ns outside", use_semaphore, 50, 200, 0},
    {"spinlock", "50 ns inside a spinlock and 200 ns outside", use_spinlock, 50, 200, 0},
    {"rwlock-read", "readers only, with 200 ns inside and 800 ns outside", use_rwlock, 200, 800, 0},
    {"rwlock-95", "the same with 5% writes", use_rwlock, 200, 800, 5},
    {"rwlock-50", "the same with 50% writes", use_rwlock, 200, 800, 50},
    {"rwlock-timed", "half of the threads give up after 20 us on a writer that takes 500 us",
     use_rwlock_with_timeouts, 200, 50000, 0},
    {"pool-condvar", "one thread hands the others a task of 1 us every 2 us", use_condvar_pool, 1000, 2000, 0},
    {"pool-semaphore", "the same through a semaphore", use_semaphore_pool, 1000, 2000, 0},
    {"queue", "half put items in 16 slots and half take them, with 200 ns of work each", use_queue, 0, 200, 0},
    {"broadcast", "one thread wakes all and awaits their answers; an operation is an answer", use_broadcast, 0, 200, 0},
    {"barrier", "1 us of work between rounds; an operation is one thread's arrival", use_barrier, 0, 1000, 0},
};
const int workload_count = COUNT(workloads);

static void run_thread(int index)
{
    struct thread *self = &state->threads[index];
    compute_for(self, 1000);
    self->workload.work(self);
}

void start_workload(const struct plan *plan)
{
    state = machine_allocate(sizeof *state);
    OK(pthread_mutex_init(&state->mutex, NULL));
    OK(pthread_cond_init(&state->to_consumers, NULL));
    OK(pthread_cond_init(&state->to_producers, NULL));
    OK(sem_init(&state->semaphore, 0, 1));
    OK(sem_init(&state->tasks, 0, 0));
    OK(pthread_spin_init(&state->spinlock, PTHREAD_PROCESS_PRIVATE));
    OK(pthread_rwlock_init(&state->rwlock, NULL));
    OK(pthread_barrier_init(&state->barrier, NULL, (unsigned)plan->threads));
    state->last_round = UINT64_MAX;
    state->producers_left = plan->workload->work == use_queue ? (plan->threads + 1) / 2 : 1;
    for (int i = 0; i < plan->threads; i++) {
        state->threads[i] = (struct thread){
            .random = (uint64_t)(plan->seed * MAX_CORES + i) * UINT64_C(0x9e3779b97f4a7c15),
            .index = i,
            .count = plan->threads,
            .workload = *plan->workload,
            .shared = state,
        };
    }
    machine_start(plan->threads, run_thread);
}

uint64_t operations_so_far(void)
{
    uint64_t total = 0;
    for (int i = 0; i < MAX_CORES; i++)
        total += state->threads[i].operations;
    return total;
}

void stop_workload(void)
{
    state->is_stopping = true;
}

void check_workload(void)
{
    uint64_t tallied = 0;
    for (int i = 0; i < MAX_CORES; i++)
        tallied += state->threads[i].tally;
    uint64_t counted = state->under_mutex + state->under_semaphore + state->under_spinlock +
                       state->under_rwlock[1] + state->tasks_taken;
    REQUIRE(counted == tallied);
}
