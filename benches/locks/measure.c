/* One run, inside the process that has the peer loaded. Starting and stopping use none of the
 * calls under test. */
#include "workload.h"

#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/single_threaded.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

/* As fractions of the counting phase. */
#define WARM_UP 0.2
#define WAIT_TIMING 0.3

struct snapshot {
    uint64_t time_ns;
    uint64_t cpu_ns;
    uint64_t switches;
    uint64_t operations[MAX_THREADS + 1];
};

static struct run *current;
static double phase_ms[STOPPED];
static struct snapshot before, after;
static pthread_t threads[MAX_THREADS + 1];
static pid_t processes[MAX_THREADS + 1];
static int process_count;
static int gate[2];

void broken(const char *file, int line, const char *condition)
{
    fprintf(stderr, "%s:%d: broken invariant: %s\n", file, line, condition);
    _exit(1);
}

/* A chain of dependent multiplications: its time does not depend on how the loop is aligned. */
__attribute__((noipa)) void compute(uint64_t loops)
{
    uint64_t value = loops;
    while (loops-- > 0) {
        value *= value;
        __asm__ volatile("" : "+r"(value));
    }
}

uint64_t total_operations(const struct run *run)
{
    uint64_t total = 0;
    for (int i = 0; i < run->worker_count; i++)
        total += run->workers[i].operations;
    return total;
}

uint64_t total_tally(const struct run *run)
{
    uint64_t total = 0;
    for (int i = 0; i < run->worker_count; i++)
        total += run->workers[i].tally;
    return total;
}

static double stretch_of(const struct workload *workload)
{
    return workload->stretch > 0 ? workload->stretch : 1;
}

static bool has_timing_phase(const struct workload *workload, int thread_count)
{
    return thread_count > 1 && workload->metric == RATE;
}

double run_length(const struct workload *workload, int thread_count)
{
    return stretch_of(workload) * (WARM_UP + 1 + (has_timing_phase(workload, thread_count) ? WAIT_TIMING : 0));
}

static void create_mutex(pthread_mutex_t *mutex, unsigned kind, int shared)
{
    pthread_mutexattr_t attributes;
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_mutexattr_setpshared(&attributes, shared));
    if (kind & RECURSIVE)
        OK(pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_RECURSIVE));
    if (kind & ROBUST)
        OK(pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST));
    OK(pthread_mutex_init(mutex, &attributes));
    OK(pthread_mutexattr_destroy(&attributes));
}

static void create_objects(struct run *run)
{
    struct objects *objects = &run->objects;
    bool shared = run->workload->arrangement == PROCESSES;
    create_mutex(&objects->mutex, run->workload->mutex_kind,
                 shared ? PTHREAD_PROCESS_SHARED : PTHREAD_PROCESS_PRIVATE);
    OK(pthread_cond_init(&objects->condvars[0], NULL));
    OK(pthread_cond_init(&objects->condvars[1], NULL));
    OK(pthread_rwlock_init(&objects->rwlock, NULL));
    OK(sem_init(&objects->semaphore, shared, 1));
    OK(sem_init(&objects->reply, shared, 0));
    OK(pthread_spin_init(&objects->spinlock, PTHREAD_PROCESS_PRIVATE));
    OK(pthread_barrier_init(&objects->barrier, NULL, (unsigned)run->worker_count));
    objects->once = PTHREAD_ONCE_INIT;
    objects->producers_left = run->worker_count / 2;
}

static struct run *create_run(const struct workload *workload, int thread_count, double loops_per_ns)
{
    int sharing = workload->arrangement == PROCESSES ? MAP_SHARED : MAP_PRIVATE;
    struct run *run = mmap(NULL, sizeof *run, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
    if (run == MAP_FAILED)
        die("mmap: %m");
    run->workload = workload;
    run->worker_count = thread_count + workload->pattern->has_leader;
    run->inside_loops = (uint64_t)(workload->inside_ns * loops_per_ns);
    run->outside_loops = (uint64_t)(workload->outside_ns * loops_per_ns);
    for (int i = 0; i < run->worker_count; i++) {
        run->workers[i].index = i;
        run->workers[i].run = run;
    }
    create_objects(run);
    return run;
}

static uint64_t read_clock(clockid_t clock)
{
    struct timespec time;
    OK(clock_gettime(clock, &time));
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

static void add_process_usage(pid_t process, struct snapshot *snapshot)
{
    clockid_t clock;
    OK(clock_getcpuclockid(process, &clock));
    snapshot->cpu_ns += read_clock(clock);

    char line[256];
    snprintf(line, sizeof line, "/proc/%d/status", process);
    FILE *status = fopen(line, "r");
    REQUIRE(status != NULL);
    while (fgets(line, sizeof line, status) != NULL) {
        if (strstr(line, "voluntary_ctxt_switches:") != NULL)
            snapshot->switches += strtoull(strchr(line, ':') + 1, NULL, 10);
    }
    fclose(status);
}

static void take_snapshot(struct snapshot *snapshot)
{
    snapshot->time_ns = now_ns();
    for (int i = 0; i < current->worker_count; i++)
        snapshot->operations[i] = current->workers[i].operations;
    struct rusage usage;
    OK(getrusage(RUSAGE_SELF, &usage));
    snapshot->switches = (uint64_t)(usage.ru_nvcsw + usage.ru_nivcsw);
    snapshot->cpu_ns = read_clock(CLOCK_PROCESS_CPUTIME_ID);
    if (current->workload->is_steady) {
        clockid_t leader;
        OK(pthread_getcpuclockid(threads[current->worker_count - 1], &leader));
        snapshot->cpu_ns -= read_clock(leader);
    }
    for (int i = 0; i < process_count; i++)
        add_process_usage(processes[i], snapshot);
}

static void end_phase(void)
{
    enum phase phase = current->phase;
    if (phase == WARMING_UP)
        take_snapshot(&before);
    if (phase == COUNTING)
        take_snapshot(&after);
    phase = phase == COUNTING && phase_ms[TIMING_WAITS] == 0 ? STOPPED : phase + 1;
    if (phase == TIMING_WAITS || (phase == COUNTING && current->workload->metric == WORST_WAIT))
        current->timing_since_ns = now_ns();
    current->phase = phase;
}

static long phase_microseconds(void)
{
    return (long)ceil(phase_ms[current->phase] * 1000);
}

static void set_alarm_for_phase(void)
{
    long us = phase_microseconds();
    struct itimerval timer = {.it_value = {us / 1000000, us % 1000000}};
    OK(setitimer(ITIMER_REAL, &timer, NULL));
}

static void on_alarm(int number)
{
    (void)number;
    end_phase();
    if (current->phase != STOPPED)
        set_alarm_for_phase();
}

/* With no second thread to keep time, a signal does. */
static void run_on_main_thread(void)
{
    signal(SIGALRM, on_alarm);
    set_alarm_for_phase();
    current->workload->pattern->work(&current->workers[0]);
    REQUIRE(__libc_single_threaded);
}

static void *run_worker(void *worker)
{
    char nothing;
    REQUIRE(read(gate[0], &nothing, 1) == 0);
    current->started++;
    current->workload->pattern->work(worker);
    return NULL;
}

static void start_worker(struct worker *worker)
{
    if (current->workload->arrangement == THREADS) {
        OK(pthread_create(&threads[worker->index], NULL, run_worker, worker));
        return;
    }
    processes[process_count] = fork_dependent();
    if (processes[process_count++] == 0) {
        close(gate[1]);
        run_worker(worker);
        _exit(0);
    }
}

static void run_workers(void)
{
    OK(pipe(gate));
    for (int i = 0; i < current->worker_count; i++)
        start_worker(&current->workers[i]);
    close(gate[1]);
    while (current->started < current->worker_count)
        usleep(500);
    while (current->phase != STOPPED) {
        long us = phase_microseconds();
        nanosleep(&(struct timespec){us / 1000000, us % 1000000 * 1000}, NULL);
        end_phase();
    }
    for (int i = 0; i < current->worker_count; i++) {
        int status;
        if (process_count == 0)
            OK(pthread_join(threads[i], NULL));
        else
            REQUIRE(waitpid(processes[i], &status, 0) == processes[i] && status == 0);
    }
}

static void print_sample(int thread_count)
{
    double operations = 0;
    double worst_wait = 0;
    for (int i = 0; i < thread_count; i++) {
        operations += after.operations[i] - before.operations[i];
        worst_wait = fmax(worst_wait, current->workers[i].worst_wait_ns);
    }
    /* A run that finished nothing counts as one operation, which keeps the ratios finite. */
    operations = fmax(operations, 1);
    double elapsed_ns = after.time_ns - before.time_ns;
    double cpu_ns = after.cpu_ns - before.cpu_ns;
    printf("ops_per_second %.9g\n", operations / elapsed_ns * 1e9);
    printf("cpu_ns_per_op %.9g\n", cpu_ns / operations);
    printf("cpus_used %.9g\n", cpu_ns / elapsed_ns);
    printf("switches_per_op %.9g\n", (after.switches - before.switches) / operations);
    if (current->timing_since_ns != 0)
        printf("worst_wait_ns %.9g\n", worst_wait);
    if (current->workload->is_steady)
        printf("median_latency_ns %.9g\n", current->median_latency_ns);
    for (int i = 0; i < thread_count; i++)
        printf("share %.6g\n", (after.operations[i] - before.operations[i]) / operations);
}

void measure(const struct workload *workload, int thread_count, double milliseconds,
             double loops_per_ns, bool time_waits)
{
    current = create_run(workload, thread_count, loops_per_ns);
    phase_ms[COUNTING] = milliseconds * stretch_of(workload);
    phase_ms[WARMING_UP] = phase_ms[COUNTING] * WARM_UP;
    if (time_waits && has_timing_phase(workload, thread_count))
        phase_ms[TIMING_WAITS] = phase_ms[COUNTING] * WAIT_TIMING;
    if (current->workload->arrangement == MAIN_THREAD_ONLY)
        run_on_main_thread();
    else
        run_workers();
    if (current->workload->pattern->check != NULL)
        current->workload->pattern->check(current);
    print_sample(thread_count);
}
