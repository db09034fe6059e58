/* A pool under a steady load from outside: the leader submits a job at fixed gaps, whatever the
 * workers do. An operation is one job. The jobs are empty, so that waiting is all of the cost. */
#include "workload.h"

#include <math.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <time.h>

/* A sleep cannot keep a shorter gap. */
enum { SHORTEST_SLEEP_NS = 50000, MOST_JOBS = 1 << 20 };

static uint64_t submitted_ns[MOST_JOBS];
static uint32_t latency_ns[MOST_JOBS];
static _Atomic uint64_t jobs_taken;
static _Atomic uint64_t jobs_submitted;

static void wait_until(uint64_t time_ns, int gap_ns)
{
    struct timespec time = {(time_t)(time_ns / 1000000000), (long)(time_ns % 1000000000)};
    if (gap_ns >= SHORTEST_SLEEP_NS)
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL);
    while (now_ns() < time_ns)
        continue;
}

/* Ends with one more job for each worker, which tells it to stop. */
static void submit_steadily(struct worker *self, void (*submit)(struct objects *))
{
    int gap_ns = self->run->workload->outside_ns;
    OK(prctl(PR_SET_TIMERSLACK, 1));
    for (uint64_t due = now_ns(); keep_going(self) && jobs_submitted < MOST_JOBS; due += gap_ns) {
        wait_until(due, gap_ns);
        uint64_t now = now_ns();
        /* Catching up after a stall would make a burst. */
        due = now - due > (uint64_t)gap_ns ? now : due;
        submitted_ns[jobs_submitted++] = now;
        submit(&self->run->objects);
    }
    for (int i = 1; i < self->run->worker_count; i++)
        submit(&self->run->objects);
}

static bool do_job(struct worker *self)
{
    uint64_t job = jobs_taken++;
    if (job >= jobs_submitted)
        return false;
    latency_ns[job] = (uint32_t)fmin(now_ns() - submitted_ns[job], UINT32_MAX);
    count_operations(self, 1);
    return true;
}

static void signal_job(struct objects *objects)
{
    OK(pthread_mutex_lock(&objects->mutex));
    objects->under_mutex++;
    OK(pthread_cond_signal(&objects->condvars[0]));
    OK(pthread_mutex_unlock(&objects->mutex));
}

static void serve_by_condvar(struct worker *self)
{
    struct objects *objects = &self->run->objects;
    if (is_leader(self)) {
        submit_steadily(self, signal_job);
        return;
    }
    do {
        OK(pthread_mutex_lock(&objects->mutex));
        while (objects->under_mutex == 0)
            OK(pthread_cond_wait(&objects->condvars[0], &objects->mutex));
        objects->under_mutex--;
        OK(pthread_mutex_unlock(&objects->mutex));
    } while (do_job(self));
}

static void post_job(struct objects *objects)
{
    OK(sem_post(&objects->reply));
}

static void serve_by_semaphore(struct worker *self)
{
    if (is_leader(self)) {
        submit_steadily(self, post_job);
        return;
    }
    do {
        OK(sem_wait(&self->run->objects.reply));
    } while (do_job(self));
}

static int ascending(const void *left, const void *right)
{
    uint32_t a = *(const uint32_t *)left;
    uint32_t b = *(const uint32_t *)right;
    return (a > b) - (a < b);
}

static void check_jobs(struct run *run)
{
    REQUIRE(total_operations(run) == jobs_submitted);
    qsort(latency_ns, jobs_submitted, sizeof *latency_ns, ascending);
    run->median_latency_ns = latency_ns[jobs_submitted / 2];
}

const struct pattern steady_condvar_pool = {serve_by_condvar, check_jobs, MUTEX | CONDVAR, true};
const struct pattern steady_semaphore_pool = {serve_by_semaphore, check_jobs, SEMAPHORE, true};
