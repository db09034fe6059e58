/* The workloads, their thread counts and their targets. A cell is named WORKLOAD/THREADS. */
#include "workload.h"

#include <string.h>

#define FIXED(count, ratio) {.threads = count, .target = ratio}
#define PER_CPU(count, ratio) {.threads_per_cpu = count, .target = ratio}
#define FEW_AND_MANY(few, many) FIXED(2, few), PER_CPU(1, few), PER_CPU(4, many)

/* Libraries take short cuts in a process that has only one thread, so both cases are measured. */
#define UNCONTENDED(label, text, ...)                                                   \
    {"solo-" label, text ", in a one-thread process", .sizes = {FIXED(1, 1)},           \
     .arrangement = MAIN_THREAD_ONLY, .stretch = 0.4, __VA_ARGS__},                     \
    {"uncontended-" label, text ", in a many-thread process", .sizes = {FIXED(1, 1)},   \
     .stretch = 0.4, __VA_ARGS__}

#define STEADY(label, text, pool, gap_us, judged, ceiling)                                   \
    {"steady-" label, text ", with a job every " #gap_us " us", pool, .metric = judged,      \
     .sizes = {FIXED(1, ceiling), FIXED(4, ceiling), FIXED(16, ceiling)}, .is_steady = true, \
     .outside_ns = gap_us * 1000, .stretch = 3}
#define STEADY_POOL(label, pool, gap_us)                                                          \
    STEADY(label "-" #gap_us "-cpu", "workers' CPU time for a job", pool, gap_us, CPU_PER_OP, 1.25), \
    STEADY(label "-" #gap_us "-latency", "a job's median latency", pool, gap_us, LATENCY, 1.1)
#define STEADY_POOLS(gap_us) \
    STEADY_POOL("cond", &steady_condvar_pool, gap_us), STEADY_POOL("sem", &steady_semaphore_pool, gap_us)

static const struct workload workloads[] = {
    UNCONTENDED("mutex", "lock and unlock a mutex", .pattern = &lone_mutex),
    UNCONTENDED("recursive", "lock and unlock a recursive mutex", .pattern = &lone_mutex,
                .mutex_kind = RECURSIVE),
    UNCONTENDED("robust", "lock and unlock a robust mutex", .pattern = &lone_mutex,
                .mutex_kind = ROBUST),
    UNCONTENDED("rdlock", "read-lock and unlock", .pattern = &lone_reader),
    UNCONTENDED("wrlock", "write-lock and unlock", .pattern = &lone_writer),
    UNCONTENDED("sem", "wait on and post a semaphore", .pattern = &lone_semaphore),
    UNCONTENDED("spinlock", "lock and unlock a spinlock", .pattern = &lone_spinlock),
    UNCONTENDED("signal", "signal a condvar that has no waiter", .pattern = &lone_signal),
    UNCONTENDED("barrier", "pass a barrier of one", .pattern = &lone_barrier),
    UNCONTENDED("once", "call a finished pthread_once", .pattern = &lone_once),
    {"passed-syscall", "getppid through syscall(), which the library only passes on", &lone_syscall,
     .sizes = {FIXED(1, 0.97)}, .stretch = 0.4},

    {"mutex-empty", "a mutex around one increment", &contended_mutex, .sizes = {FEW_AND_MANY(3, 3)}},
    /* On one CPU each time slice is fast or slow as a whole, so a run needs many. */
    {"sem-lock", "a semaphore as a lock around one increment", &contended_semaphore,
     .sizes = {FEW_AND_MANY(3, 3)}, .stretch = 4},
    {"mutex-50ns", "a mutex, 50 ns of work inside and 200 ns outside", &contended_mutex,
     .sizes = {FEW_AND_MANY(1.15, 1.15), PER_CPU(32, 1.15)}, .inside_ns = 50, .outside_ns = 200},
    {"mutex-5us", "a mutex, 5 us of work inside and 5 us outside", &contended_mutex,
     .sizes = {FEW_AND_MANY(1.5, 1.5)}, .inside_ns = 5000, .outside_ns = 5000},
    {"rwlock", "a rwlock, 95% reads, 50 ns of work inside", &contended_rwlock,
     .sizes = {FEW_AND_MANY(1.2, 1.2)}, .inside_ns = 50, .writes = 0.05},
    {"rwlock-spaced", "a rwlock, 95% reads, 50 ns of work inside and 200 ns outside", &contended_rwlock,
     .sizes = {FEW_AND_MANY(1.2, 1.2)}, .inside_ns = 50, .outside_ns = 200, .writes = 0.05},
    {"rwlock-reads", "a rwlock, only reads, 10 ns of work inside", &contended_rwlock,
     .sizes = {FIXED(1, 1), FEW_AND_MANY(1.9, 1.9)}, .inside_ns = 10},
    {"rwlock-rare-writes", "a rwlock, 99.9% reads, 10 ns of work inside", &contended_rwlock,
     .sizes = {FEW_AND_MANY(4, 1.9)}, .inside_ns = 10, .writes = 0.001},
    {"rwlock-half-writes", "a rwlock, 50% reads, 50 ns of work inside and 200 ns outside",
     &contended_rwlock, .sizes = {FEW_AND_MANY(1, 1)}, .inside_ns = 50, .outside_ns = 200,
     .writes = 0.5},
    {"spinlock", "a spinlock, 50 ns of work inside and 200 ns outside", &contended_spinlock,
     .sizes = {PER_CPU(4, 1.3)}, .inside_ns = 50, .outside_ns = 200},
    {"pingpong-sem", "two threads take turns by two semaphores", &semaphore_ping_pong,
     .sizes = {FIXED(2, 20)}},
    {"pingpong-condvar", "two threads take turns by a mutex and two condvars", &condvar_ping_pong,
     .sizes = {FIXED(2, 20)}},
    {"barrier", "barrier rounds with no work between", &barrier_rounds,
     .sizes = {FEW_AND_MANY(20, 2)}},
    {"queue", "a 16-slot queue on a mutex and two condvars; half put, half take", &bounded_queue,
     .sizes = {FEW_AND_MANY(2, 1.3)}},
    {"queue-200ns", "the same, with 200 ns of work on each side of an item", &bounded_queue,
     .sizes = {FEW_AND_MANY(2, 1.3)}, .outside_ns = 200},

    {"shared-mutex", "processes, a shared mutex around one increment", &contended_mutex,
     .sizes = {FEW_AND_MANY(1.1, 1.1)}, .arrangement = PROCESSES},
    {"shared-sem-lock", "processes, a shared semaphore as a lock", &contended_semaphore,
     .sizes = {FIXED(2, 1.1)}, .arrangement = PROCESSES},
    {"shared-pingpong-sem", "two processes take turns by two semaphores", &semaphore_ping_pong,
     .sizes = {FIXED(2, 1.1)}, .arrangement = PROCESSES},

    {"broadcast", "a broadcast wakes every waiter, and each holds the mutex for 1 us", &broadcast,
     .sizes = {FIXED(64, 1)}, .inside_ns = 1000},
    {"broadcast-switches", "context switches for each waiter that such a broadcast wakes", &broadcast,
     .sizes = {FIXED(64, 1)}, .inside_ns = 1000, .metric = SWITCHES},
    {"idle-pool-cpu", "CPU time for each job of a pool that gets one 10 us job a millisecond",
     &idle_pool, .sizes = {PER_CPU(4, 1.25)}, .inside_ns = 10000, .outside_ns = 1000000,
     .metric = CPU_PER_OP, .stretch = 2},
    {"hog-worst-wait", "the worst wait when each holds a mutex for 100 us and relocks at once",
     &contended_mutex, .sizes = {FIXED(4, 0.1)}, .inside_ns = 100000, .metric = WORST_WAIT,
     .stretch = 6},

    STEADY_POOLS(20), STEADY_POOLS(50), STEADY_POOLS(100), STEADY_POOLS(1000),
};

static int thread_count(const struct size *size)
{
    int cpus = cpu_count() < 2 ? 2 : cpu_count();
    int threads = size->threads + size->threads_per_cpu * cpus;
    return threads < MAX_THREADS ? threads : MAX_THREADS;
}

static void list_size(const struct workload *workload, int threads, double target)
{
    static const char *const metrics[] = {
        [RATE] = "ops_per_second",       [CPU_PER_OP] = "cpu_ns_per_op", [WORST_WAIT] = "worst_wait_ns",
        [LATENCY] = "median_latency_ns", [SWITCHES] = "switches_per_op",
    };
    unsigned calls = workload->pattern->calls | workload->mutex_kind;
    bool has_peers = workload->arrangement != PROCESSES && !workload->is_steady;
    bool has_nsync = has_peers && (calls & (SPINLOCK | RECURSIVE | ROBUST | SYSCALL)) == 0;
    bool has_parking_lot = has_peers && (calls & ~(MUTEX | CONDVAR | RWLOCK)) == 0;
    bool stands_for_uncontended = calls == MUTEX && workload->arrangement == THREADS;
    bool charted = workload->metric == RATE && (threads > 1 || stands_for_uncontended);
    char *flags = format_text("%s %s %s", has_nsync ? "" : "-nsync", has_parking_lot ? "" : "-parking_lot",
                              charted ? "charted" : "");
    list_cell(format_text("%s/%d", workload->name, threads), threads, metrics[workload->metric], target,
              run_length(workload, threads), flags, workload->description);
}

void list_cells(void)
{
    for (const struct workload *workload = workloads; workload < workloads + COUNT(workloads); workload++) {
        int most = 0;
        for (size_t i = 0; i < COUNT(workload->sizes); i++) {
            if (thread_count(&workload->sizes[i]) > most) {
                most = thread_count(&workload->sizes[i]);
                list_size(workload, most, workload->sizes[i].target);
            }
        }
    }
}

const struct workload *find_workload(const char *name)
{
    for (size_t i = 0; i < COUNT(workloads); i++) {
        if (strcmp(workloads[i].name, name) == 0)
            return &workloads[i];
    }
    die("no workload is named %s", name);
}
