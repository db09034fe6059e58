/* What a workload is, and what its threads use to count, time and check themselves. */
#ifndef WORKLOAD_H
#define WORKLOAD_H

#include "../common/common.h"

#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>

/* Two cache lines, since processors fetch them in pairs. */
#define OWN_LINE _Alignas(128)

enum { MAX_THREADS = 1024 };

/* The one that a workload is judged by. */
enum metric { RATE, CPU_PER_OP, WORST_WAIT, LATENCY, SWITCHES };

/* Reading the clock costs more than a lock does, so waits are timed only after throughput is. */
enum phase { WARMING_UP, COUNTING, TIMING_WAITS, STOPPED };

enum arrangement {
    THREADS,
    PROCESSES,
    MAIN_THREAD_ONLY, /* the process never creates a thread */
};

/* The families of calls that a workload makes. They decide which peers can run it. */
enum calls {
    MUTEX = 1 << 0,
    CONDVAR = 1 << 1,
    RWLOCK = 1 << 2,
    SEMAPHORE = 1 << 3,
    BARRIER = 1 << 4,
    SPINLOCK = 1 << 5,
    ONCE = 1 << 6,
    RECURSIVE = 1 << 7, /* these two choose the kind of the mutex */
    ROBUST = 1 << 8,
    SYSCALL = 1 << 9,
};

enum { QUEUE_SLOTS = 16 };

/* A lock shares its cache line with the data that it guards, as it would in a program. */
struct objects {
    OWN_LINE pthread_mutex_t mutex;
    uint64_t under_mutex;
    uint64_t progress;
    bool closed;
    OWN_LINE pthread_cond_t condvars[2];
    OWN_LINE uint64_t queue[QUEUE_SLOTS];
    int producers_left;
    OWN_LINE pthread_rwlock_t rwlock;
    uint64_t under_rwlock[2];
    OWN_LINE sem_t semaphore;
    uint64_t under_semaphore;
    OWN_LINE sem_t reply;
    OWN_LINE pthread_spinlock_t spinlock;
    uint64_t under_spinlock;
    OWN_LINE pthread_barrier_t barrier;
    OWN_LINE _Atomic uint64_t last_round;
    pthread_once_t once;
};

struct worker {
    OWN_LINE _Atomic uint64_t operations; /* only the worker writes it */
    uint64_t tally;                       /* whatever the workload's check needs */
    uint64_t worst_wait_ns;
    int index;
    struct run *run;
    OWN_LINE _Atomic uint64_t round; /* the one field that other workers read */
};

/* Lives in shared memory when the workers are processes. */
struct run {
    OWN_LINE _Atomic enum phase phase;
    _Atomic uint64_t timing_since_ns; /* 0 until waits are timed */
    const struct workload *workload;
    int worker_count;
    uint64_t inside_loops;
    uint64_t outside_loops;
    double median_latency_ns; /* set by the check of a workload that has one */
    OWN_LINE atomic_int started;
    struct objects objects;
    struct worker workers[MAX_THREADS + 1];
};

struct pattern {
    void (*work)(struct worker *self);
    /* Optional: checks the invariants that only show once every worker has stopped. */
    void (*check)(struct run *run);
    unsigned calls;
    bool has_leader; /* one more worker, the last, which drives the others and counts nothing */
};

/* A thread count that follows the machine, and the target for it. */
struct size {
    int threads;
    int threads_per_cpu;
    double target;
};

struct workload {
    const char *name;
    const char *description;
    const struct pattern *pattern;
    struct size sizes[4];
    unsigned mutex_kind;
    enum arrangement arrangement;
    enum metric metric;
    int inside_ns;
    int outside_ns;
    double writes;  /* the share of a rwlock's operations */
    bool is_steady; /* the leader stands for the outside world, so its CPU time does not count */
    double stretch; /* measures this many times --ms; 0 means 1 */
};

extern const struct pattern lone_mutex, lone_reader, lone_writer, lone_semaphore, lone_spinlock,
    lone_signal, lone_barrier, lone_once, lone_syscall;
extern const struct pattern contended_mutex, contended_semaphore, contended_spinlock,
    contended_rwlock;
extern const struct pattern semaphore_ping_pong, condvar_ping_pong, barrier_rounds, bounded_queue,
    broadcast, idle_pool, steady_condvar_pool, steady_semaphore_pool;

void list_cells(void);
const struct workload *find_workload(const char *name);
void require_calls(unsigned calls);
void measure(const struct workload *workload, int thread_count, double milliseconds,
             double loops_per_ns, bool time_waits);
double run_length(const struct workload *workload, int thread_count);
uint64_t total_operations(const struct run *run);
uint64_t total_tally(const struct run *run);
void compute(uint64_t loops);
__attribute__((noreturn, cold)) void broken(const char *file, int line, const char *condition);

#define REQUIRE(condition) ((condition) ? (void)0 : broken(__FILE__, __LINE__, #condition))
#define OK(call) REQUIRE((call) == 0)

/* Makes a blocking call, timing it if the phase asks for that. */
#define WAIT(self, call)                         \
    do {                                         \
        uint64_t began_ = wait_begins(self);     \
        OK(call);                                \
        wait_ends(self, began_);                 \
    } while (0)

/* Relaxed, here and below: the phase, the time and the counts publish no other data. */
static inline uint64_t wait_begins(const struct worker *self)
{
    bool timing = atomic_load_explicit(&self->run->timing_since_ns, memory_order_relaxed) != 0;
    return __builtin_expect(timing, false) ? now_ns() : 0;
}

/* A wait that began before the timing did may be the longest of all, so it counts from then. */
static inline void wait_ends(struct worker *self, uint64_t began)
{
    if (began == 0)
        began = atomic_load_explicit(&self->run->timing_since_ns, memory_order_relaxed);
    if (__builtin_expect(began != 0, false)) {
        uint64_t waited = now_ns() - began;
        if (waited > self->worst_wait_ns)
            self->worst_wait_ns = waited;
    }
}

static inline bool is_leader(const struct worker *self)
{
    return self->index == self->run->worker_count - 1;
}

static inline bool keep_going(const struct worker *self)
{
    return atomic_load_explicit(&self->run->phase, memory_order_relaxed) != STOPPED;
}

static inline void count_operations(struct worker *self, uint64_t done)
{
    uint64_t before = atomic_load_explicit(&self->operations, memory_order_relaxed);
    atomic_store_explicit(&self->operations, before + done, memory_order_relaxed);
}

static inline void work_inside(const struct worker *self)
{
    if (self->run->inside_loops != 0)
        compute(self->run->inside_loops);
}

static inline void work_outside(const struct worker *self)
{
    if (self->run->outside_loops != 0)
        compute(self->run->outside_loops);
}

#endif
