/* Workers wait for each other. They stop through the protocol itself, so none is left waiting. */
#include "workload.h"

#include <time.h>

/* The semaphore starts at 1, so worker 0 has the first turn. An operation is one turn. */
static void pass_by_semaphore(struct worker *self)
{
    struct objects *objects = &self->run->objects;
    sem_t *mine = self->index == 0 ? &objects->semaphore : &objects->reply;
    sem_t *theirs = self->index == 0 ? &objects->reply : &objects->semaphore;
    for (bool last = false; !last;) {
        bool going = keep_going(self);
        WAIT(self, sem_wait(mine));
        REQUIRE(objects->under_semaphore++ % 2 == (uint64_t)self->index);
        if (!going)
            objects->closed = true;
        last = objects->closed;
        OK(sem_post(theirs));
        count_operations(self, 1);
    }
}

static void pass_by_condvar(struct worker *self)
{
    struct objects *objects = &self->run->objects;
    for (bool last = false; !last;) {
        bool going = keep_going(self);
        uint64_t began = wait_begins(self);
        OK(pthread_mutex_lock(&objects->mutex));
        while (objects->under_mutex % 2 != (uint64_t)self->index)
            OK(pthread_cond_wait(&objects->condvars[self->index], &objects->mutex));
        wait_ends(self, began);
        objects->under_mutex++;
        objects->closed |= !going;
        last = objects->closed;
        OK(pthread_cond_signal(&objects->condvars[1 - self->index]));
        OK(pthread_mutex_unlock(&objects->mutex));
        count_operations(self, 1);
    }
}

static void check_mutex_count(struct run *run)
{
    REQUIRE(run->objects.under_mutex == total_operations(run));
}

/* An operation is one arrival. Relaxed is enough: the barrier under test does the ordering. */
static void meet_at_barrier(struct worker *self)
{
    struct run *run = self->run;
    const struct worker *neighbour = &run->workers[(self->index + 1) % run->worker_count];
    for (uint64_t round = 1;; round++) {
        if (!keep_going(self) && self->index == 0)
            atomic_store_explicit(&run->objects.last_round, round, memory_order_relaxed);
        atomic_store_explicit(&self->round, round, memory_order_relaxed);
        uint64_t began = wait_begins(self);
        int outcome = pthread_barrier_wait(&run->objects.barrier);
        wait_ends(self, began);
        REQUIRE(outcome == 0 || outcome == PTHREAD_BARRIER_SERIAL_THREAD);
        REQUIRE(atomic_load_explicit(&neighbour->round, memory_order_relaxed) >= round);
        self->tally += outcome != 0;
        count_operations(self, 1);
        if (atomic_load_explicit(&run->objects.last_round, memory_order_relaxed) == round)
            return;
    }
}

static void check_one_serial_thread_a_round(struct run *run)
{
    REQUIRE(total_tally(run) == run->objects.last_round);
}

/* In the queue and the pool, under_mutex counts the items put and progress those taken. */
enum { NOT_EMPTY, NOT_FULL };

static void close_and_wake_all(struct objects *objects)
{
    objects->closed = true;
    OK(pthread_cond_broadcast(&objects->condvars[NOT_EMPTY]));
}

static void produce(struct worker *self)
{
    struct objects *objects = &self->run->objects;
    while (keep_going(self)) {
        uint64_t began = wait_begins(self);
        OK(pthread_mutex_lock(&objects->mutex));
        while (objects->under_mutex - objects->progress == QUEUE_SLOTS)
            OK(pthread_cond_wait(&objects->condvars[NOT_FULL], &objects->mutex));
        wait_ends(self, began);
        uint64_t item = objects->under_mutex++;
        objects->queue[item % QUEUE_SLOTS] = item;
        OK(pthread_cond_signal(&objects->condvars[NOT_EMPTY]));
        OK(pthread_mutex_unlock(&objects->mutex));
        work_outside(self);
        count_operations(self, 1);
    }
    OK(pthread_mutex_lock(&objects->mutex));
    if (--objects->producers_left == 0)
        close_and_wake_all(objects);
    OK(pthread_mutex_unlock(&objects->mutex));
}

/* Returns true with the mutex held, or false without it once the last item has gone. */
static bool await_item(struct worker *self)
{
    struct objects *objects = &self->run->objects;
    uint64_t began = wait_begins(self);
    OK(pthread_mutex_lock(&objects->mutex));
    while (objects->progress == objects->under_mutex) {
        if (objects->closed) {
            OK(pthread_mutex_unlock(&objects->mutex));
            return false;
        }
        OK(pthread_cond_wait(&objects->condvars[NOT_EMPTY], &objects->mutex));
    }
    wait_ends(self, began);
    return true;
}

static void consume(struct worker *self)
{
    struct objects *objects = &self->run->objects;
    while (await_item(self)) {
        uint64_t item = objects->progress++;
        REQUIRE(objects->queue[item % QUEUE_SLOTS] == item);
        OK(pthread_cond_signal(&objects->condvars[NOT_FULL]));
        OK(pthread_mutex_unlock(&objects->mutex));
        work_outside(self);
        count_operations(self, 1);
    }
}

/* An operation is one put or one take. */
static void use_queue(struct worker *self)
{
    if (self->index < self->run->worker_count / 2)
        produce(self);
    else
        consume(self);
}

static void check_queue_drained(struct run *run)
{
    REQUIRE(2 * run->objects.under_mutex == total_operations(run));
}

static void submit_jobs(struct worker *self)
{
    struct objects *objects = &self->run->objects;
    const struct timespec pause = {.tv_nsec = self->run->workload->outside_ns};
    while (keep_going(self)) {
        OK(pthread_mutex_lock(&objects->mutex));
        objects->under_mutex++;
        OK(pthread_cond_signal(&objects->condvars[NOT_EMPTY]));
        OK(pthread_mutex_unlock(&objects->mutex));
        nanosleep(&pause, NULL);
    }
    OK(pthread_mutex_lock(&objects->mutex));
    close_and_wake_all(objects);
    OK(pthread_mutex_unlock(&objects->mutex));
}

/* An operation is one job. */
static void serve_pool(struct worker *self)
{
    struct objects *objects = &self->run->objects;
    if (is_leader(self)) {
        submit_jobs(self);
        return;
    }
    while (await_item(self)) {
        objects->progress++;
        OK(pthread_mutex_unlock(&objects->mutex));
        work_inside(self);
        count_operations(self, 1);
    }
}

/* For broadcasts, progress is the round, and under_mutex counts the waiters' arrivals. */
enum { NEXT_ROUND, ALL_WAITING };

static bool all_are_waiting(const struct run *run)
{
    uint64_t waiters = (uint64_t)run->worker_count - 1;
    return run->objects.under_mutex == (run->objects.progress + 1) * waiters;
}

static void announce_rounds(struct worker *self)
{
    struct objects *objects = &self->run->objects;
    while (!objects->closed) {
        while (!all_are_waiting(self->run))
            OK(pthread_cond_wait(&objects->condvars[ALL_WAITING], &objects->mutex));
        objects->progress++;
        objects->closed = !keep_going(self);
        OK(pthread_cond_broadcast(&objects->condvars[NEXT_ROUND]));
    }
}

static void await_rounds(struct worker *self)
{
    struct objects *objects = &self->run->objects;
    for (uint64_t round = 0; !objects->closed; round++) {
        objects->under_mutex++;
        if (all_are_waiting(self->run))
            OK(pthread_cond_signal(&objects->condvars[ALL_WAITING]));
        while (objects->progress == round)
            WAIT(self, pthread_cond_wait(&objects->condvars[NEXT_ROUND], &objects->mutex));
        REQUIRE(objects->progress == round + 1);
        work_inside(self);
        count_operations(self, 1);
    }
}

/* An operation is one waiter woken. */
static void take_part_in_broadcasts(struct worker *self)
{
    OK(pthread_mutex_lock(&self->run->objects.mutex));
    if (is_leader(self))
        announce_rounds(self);
    else
        await_rounds(self);
    OK(pthread_mutex_unlock(&self->run->objects.mutex));
}

const struct pattern semaphore_ping_pong = {pass_by_semaphore, NULL, SEMAPHORE, false};
const struct pattern condvar_ping_pong = {pass_by_condvar, check_mutex_count, MUTEX | CONDVAR, false};
const struct pattern barrier_rounds = {meet_at_barrier, check_one_serial_thread_a_round, BARRIER, false};
const struct pattern bounded_queue = {use_queue, check_queue_drained, MUTEX | CONDVAR, false};
const struct pattern idle_pool = {serve_pool, check_mutex_count, MUTEX | CONDVAR, true};
const struct pattern broadcast = {take_part_in_broadcasts, check_mutex_count, MUTEX | CONDVAR, true};
