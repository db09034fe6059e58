/* Draws each epoch's mix, and runs the workers on it. */
#include "soak.h"

#include <sched.h>
#include <sys/syscall.h>

const struct activity_kind activities[ACTIVITIES] = {
    [MUTEXES] = {"mutex", use_mutexes, false},
    [C11_MUTEX] = {"C11 mutex", use_c11_mutex, false},
    [RWLOCKS] = {"rwlock", use_rwlock, false},
    [SPINLOCK] = {"spinlock", use_spinlock, false},
    [SEMAPHORES] = {"semaphore", use_semaphore, false},
    [CONDVARS] = {"condvar", use_condvar, false},
    [ROBUST_MUTEXES] = {"robust mutex", use_robust_mutex, false},
    [FUTEXES] = {"lock on syscall(SYS_futex)", use_futex, false},
    [RECORD_LOCKS] = {"record lock", use_record_lock, true},
    [JOBS] = {"job for a pool", feed_a_pool, true},
    [MEETINGS] = {"barrier, once and relay", call_meeting, true},
    [SIGNALS] = {"signal", send_signals, true},
    [CANCELLATIONS] = {"cancellation", cancel_a_waiter, true},
    [FREED_OBJECTS] = {"freed at once", free_at_once, true},
    [FORKS] = {"fork", fork_with_lock_held, true},
    [KILLS] = {"killed process", kill_processes, true},
};

struct objects private_objects, *shared_objects;
pthread_t workers[MAX_WORKERS];

static atomic_bool all_workers_exist;
static cpu_set_t all_cpus;

/* Unlike nanosleep(), this is no cancellation point. */
void pause_us(unsigned microseconds)
{
    if (microseconds > 0)
        syscall(SYS_nanosleep, &(struct timespec){.tv_nsec = microseconds * 1000L}, NULL);
}

/* The lengths straddle the points at which a waiter stops spinning, sleeps and claims its turn. */
void maybe_delay(struct slot *self)
{
    if (board->mix.delay_one_in == 0 || !one_in(self, board->mix.delay_one_in))
        return;
    unsigned kind = draw(self, 256);
    if (kind == 0) {
        pause_us(draw(self, 2000));
    } else if (kind < 16) {
        pause_us(draw(self, 100));
    } else if (kind < 32) {
        sched_yield();
    } else {
        uint64_t end = clock_ns(CLOCK_MONOTONIC) + draw(self, 64u << kind % 10);
        while (clock_ns(CLOCK_MONOTONIC) < end)
            continue;
    }
}

/* From just past to a quarter of a millisecond ahead. */
struct timespec soon(struct slot *self, clockid_t clock)
{
    uint64_t ns = clock_ns(clock) - 100 + draw(self, 512u << draw(self, 10));
    return (struct timespec){(time_t)(ns / 1000000000), (long)(ns % 1000000000)};
}

/* Leaving activities out at random reaches states that an even blend of all would drown. */
static struct mix draw_mix(uint64_t epoch, uint64_t *random)
{
    static const int crew_sizes[] = {2, 2, 2, 3, 3, 4, 4, 6, 8, MAX_WORKERS};
    static const unsigned delay_odds[] = {0, 0, 0, 4096, 4096, 256, 16, 2};
    struct mix mix = {.epoch = epoch};
    mix.workers = crew_sizes[below(random, COUNT(crew_sizes))];
    mix.milliseconds = 1 + (int)below(random, below(random, 32) == 0 ? 400 : 40);
    mix.one_cpu = below(random, 8) == 0;
    mix.delay_one_in = delay_odds[below(random, COUNT(delay_odds))];
    mix.burst = 4u << 2 * below(random, 6);
    for (int activity = 0; activity < ACTIVITIES; activity++) {
        if (activities[activity].is_disturbance)
            mix.weights[activity] = below(random, 4) == 0;
        else if (below(random, 3) == 0)
            mix.weights[activity] = 1 + below(random, 16);
    }
    mix.weights[below(random, RECORD_LOCKS)] += 4; /* never without a lock activity */
    mix.write_one_in = 4u << 4 * below(random, 3);
    mix.preempts = below(random, 2) == 0;
    if (board->without_kills)
        mix.weights[KILLS] = 0;
    return mix;
}

static enum activity draw_activity(struct slot *self)
{
    const unsigned *weights = board->mix.weights;
    unsigned total = 0;
    for (int activity = 0; activity < ACTIVITIES; activity++)
        total += weights[activity];
    enum activity activity = 0;
    for (unsigned lot = draw(self, total); lot >= weights[activity]; activity++)
        lot -= weights[activity];
    return activity;
}

static void *work(void *slot)
{
    struct slot *self = slot;
    self->id = gettid();
    while (!all_workers_exist)
        pause_us(20);
    start_preemption();
    bool keeps_time = self == board->slots;
    uint64_t end = clock_ns(CLOCK_MONOTONIC) + board->mix.milliseconds * UINT64_C(1000000);
    while (attend_meetings(self, keeps_time && clock_ns(CLOCK_MONOTONIC) >= end)) {
        enum activity activity = draw_activity(self);
        unsigned longest = activities[activity].is_disturbance ? 1 : board->mix.burst;
        for (unsigned steps = 1 + draw(self, longest); steps > 0; steps--) {
            maybe_preempt_soon(self);
            activities[activity].step(self);
            self->operations[activity]++;
            maybe_delay(self);
        }
    }
    stop_preemption();
    self->id = 0;
    return NULL;
}

static void choose_cpus(bool one_cpu)
{
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    OK(sched_setaffinity(0, sizeof one, one_cpu ? &one : &all_cpus));
}

static void run_epoch(uint64_t seed, uint64_t epoch)
{
    uint64_t random = next_random(&seed) + epoch;
    random = next_random(&random);
    board->mix = draw_mix(epoch, &random);
    choose_cpus(board->mix.one_cpu);
    create_objects(&private_objects, false, &random);
    create_objects(shared_objects, true, &random);
    open_meetings();
    start_disturbances(&random);

    all_workers_exist = false;
    for (int i = 0; i < board->mix.workers; i++) {
        struct slot *slot = &board->slots[i * SLOTS_PER_WORKER];
        slot->random = next_random(&random);
        slot->meetings = 0;
        OK(pthread_create(&workers[i], NULL, work, slot));
    }
    all_workers_exist = true;
    for (int i = 0; i < board->mix.workers; i++)
        OK(pthread_join(workers[i], NULL));

    board->slots[0].id = gettid();
    finish_disturbances();
    close_meetings();
    destroy_objects(&private_objects);
    destroy_objects(shared_objects);
}

void run_crew(uint64_t seed, uint64_t first_epoch)
{
    OK(sched_getaffinity(0, sizeof all_cpus, &all_cpus));
    create_process_locks();
    for (uint64_t epoch = first_epoch; !board->stop; epoch++)
        run_epoch(seed, epoch);
}
