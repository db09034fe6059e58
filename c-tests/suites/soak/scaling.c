/* Measures whether time and memory grow faster than the work: from 100 to 1,000 waiters on one
 * object, and over 100,000 short-lived threads. Each figure is a ratio of costs per thread, so 1
 * means linear growth and 10 quadratic. */
#include "require.h"

#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/wait.h>

enum { FEW = 100, MANY = 1000, TRIALS = 7, TIME_LIMIT_SECONDS = 300 };
enum { SHORT_LIVED = 100000, BATCH = 8, STACK_BYTES = 64 * 1024 };
enum cost { CPU, ELAPSED, MEMORY, COSTS };

/* Above these, growth is no longer explained by caches, the scheduler and noise. */
static const double limits[COSTS] = {3, 3, 1.25};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t robust_mutex;
static pthread_cond_t condvar = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_barrier_t barrier;
static sem_t semaphore;
static int permits;

static int waiters;
static atomic_int arrived;
static atomic_int finished;
static _Atomic uint64_t waiter_cpu_ns;
static _Atomic uint64_t last_finish_ns;

static void lock_mutex(void)
{
    OK(pthread_mutex_lock(&mutex));
}

static void unlock_mutex(void)
{
    OK(pthread_mutex_unlock(&mutex));
}

static void pass_mutex(void)
{
    lock_mutex();
    unlock_mutex();
}

static void lock_rwlock(void)
{
    OK(pthread_rwlock_wrlock(&rwlock));
}

static void unlock_rwlock(void)
{
    OK(pthread_rwlock_unlock(&rwlock));
}

static void pass_as_writer(void)
{
    lock_rwlock();
    unlock_rwlock();
}

static void pass_as_reader(void)
{
    OK(pthread_rwlock_rdlock(&rwlock));
    unlock_rwlock();
}

static void take_permit(void)
{
    lock_mutex();
    while (permits == 0)
        OK(pthread_cond_wait(&condvar, &mutex));
    permits--;
    unlock_mutex();
}

static void signal_one(void)
{
    lock_mutex();
    permits++;
    OK(pthread_cond_signal(&condvar));
    unlock_mutex();
}

static void take_permit_and_signal(void)
{
    take_permit();
    signal_one();
}

static void broadcast_all(void)
{
    lock_mutex();
    permits = waiters;
    OK(pthread_cond_broadcast(&condvar));
    unlock_mutex();
}

static void post(void)
{
    OK(sem_post(&semaphore));
}

static void wait_and_post(void)
{
    OK(sem_wait(&semaphore));
    post();
}

static void pass_barrier(void)
{
    pthread_barrier_wait(&barrier);
}

static const struct scenario {
    const char *name;
    void (*hold)(void); /* optional */
    void (*wait)(void);
    void (*release)(void);
} scenarios[] = {
    {"mutex", lock_mutex, pass_mutex, unlock_mutex},
    {"rwlock, readers", lock_rwlock, pass_as_reader, unlock_rwlock},
    {"rwlock, writers", lock_rwlock, pass_as_writer, unlock_rwlock},
    {"condvar, signals", NULL, take_permit_and_signal, signal_one},
    {"condvar, broadcast", NULL, take_permit, broadcast_all},
    {"semaphore", NULL, wait_and_post, post},
    {"barrier", NULL, pass_barrier, pass_barrier},
};

/* Memory that no file backs, which leaves out code that is paged in along the way. */
static double anonymous_bytes(void)
{
    FILE *file = fopen("/proc/self/smaps_rollup", "r");
    REQUIRE(file != NULL);
    char line[256];
    double kibibytes = 0;
    while (fgets(line, sizeof line, file) != NULL)
        sscanf(line, "Anonymous: %lf", &kibibytes);
    fclose(file);
    REQUIRE(kibibytes > 0);
    return kibibytes * 1024;
}

static pthread_t start_thread(void *(*body)(void *), const void *argument)
{
    pthread_attr_t attributes;
    pthread_t thread;
    OK(pthread_attr_init(&attributes));
    OK(pthread_attr_setstacksize(&attributes, STACK_BYTES));
    OK(pthread_create(&thread, &attributes, body, (void *)argument));
    OK(pthread_attr_destroy(&attributes));
    return thread;
}

/* It stays alive afterwards, to keep the cost of exits out of the figures. */
static void *run_waiter(void *scenario)
{
    arrived++;
    uint64_t before = clock_ns(CLOCK_THREAD_CPUTIME_ID);
    ((const struct scenario *)scenario)->wait();
    waiter_cpu_ns += clock_ns(CLOCK_THREAD_CPUTIME_ID) - before;
    if (++finished == waiters)
        last_finish_ns = clock_ns(CLOCK_MONOTONIC);
    for (;;)
        pause();
    return NULL;
}

static void run_trial(const struct scenario *scenario, double *costs)
{
    OK(sem_init(&semaphore, false, 0));
    OK(pthread_barrier_init(&barrier, NULL, waiters + 1));
    if (scenario->hold != NULL)
        scenario->hold();
    double memory = anonymous_bytes();
    for (int i = 0; i < waiters; i++)
        start_thread(run_waiter, scenario);
    while (arrived < waiters)
        usleep(1000);
    usleep(20000); /* time to stop spinning; if that is too short, the figures only get worse */
    REQUIRE(finished == 0);

    uint64_t released = clock_ns(CLOCK_MONOTONIC);
    uint64_t cpu = clock_ns(CLOCK_THREAD_CPUTIME_ID);
    scenario->release();
    cpu = clock_ns(CLOCK_THREAD_CPUTIME_ID) - cpu;
    while (last_finish_ns == 0)
        usleep(1000);
    costs[CPU] = (double)(waiter_cpu_ns + cpu) / waiters;
    costs[ELAPSED] = (double)(last_finish_ns - released) / waiters;
    costs[MEMORY] = (anonymous_bytes() - memory) / waiters;
}

static void trial_in_new_process(const struct scenario *scenario, int count, double *shared_costs)
{
    pid_t child = fork();
    REQUIRE(child >= 0);
    if (child == 0) {
        alarm(TIME_LIMIT_SECONDS);
        waiters = count;
        run_trial(scenario, shared_costs);
        _exit(0);
    }
    int status;
    EXPECT(waitpid(child, &status, 0), child);
    OK(status);
}

static int compare_doubles(const void *left, const void *right)
{
    double difference = *(const double *)left - *(const double *)right;
    return (difference > 0) - (difference < 0);
}

static double median(double *values)
{
    qsort(values, TRIALS, sizeof *values, compare_doubles);
    return values[TRIALS / 2];
}

static bool report(const char *name, const double *small, const double *large)
{
    static const char *const units[COSTS] = {"us", "us", "kB"};
    bool within_limits = true;
    printf("%-22s", name);
    for (int cost = 0; cost < COSTS; cost++) {
        double ratio = large[cost] / small[cost];
        printf("  %5.2f (%6.1f to %6.1f %s)", ratio, small[cost] / 1000, large[cost] / 1000, units[cost]);
        within_limits &= ratio <= limits[cost];
    }
    puts(within_limits ? "" : "  GROWS TOO FAST");
    return within_limits;
}

static bool scale_waiters(const struct scenario *scenario, double *shared_costs)
{
    double samples[2][COSTS][TRIALS];
    for (int trial = 0; trial < 2 * TRIALS; trial++) {
        trial_in_new_process(scenario, trial % 2 ? MANY : FEW, shared_costs);
        for (int cost = 0; cost < COSTS; cost++)
            samples[trial % 2][cost][trial / 2] = shared_costs[cost];
    }
    double few[COSTS];
    double many[COSTS];
    for (int cost = 0; cost < COSTS; cost++) {
        few[cost] = median(samples[0][cost]);
        many[cost] = median(samples[1][cost]);
    }
    return report(scenario->name, few, many);
}

static void *live_briefly(void *unused)
{
    pass_barrier();
    take_permit_and_signal();
    wait_and_post();
    pass_as_reader();
    pass_as_writer();
    OK(pthread_mutex_lock(&robust_mutex));
    OK(pthread_mutex_unlock(&robust_mutex));
    return unused;
}

static void run_short_lived(int count, double *costs)
{
    uint64_t cpu = clock_ns(CLOCK_PROCESS_CPUTIME_ID);
    uint64_t began = clock_ns(CLOCK_MONOTONIC);
    for (int done = 0; done < count; done += BATCH) {
        pthread_t threads[BATCH];
        for (int i = 0; i < BATCH; i++)
            threads[i] = start_thread(live_briefly, NULL);
        for (int i = 0; i < BATCH; i++)
            OK(pthread_join(threads[i], NULL));
    }
    costs[CPU] = (double)(clock_ns(CLOCK_PROCESS_CPUTIME_ID) - cpu) / count;
    costs[ELAPSED] = (double)(clock_ns(CLOCK_MONOTONIC) - began) / count;
    costs[MEMORY] = anonymous_bytes();
}

static bool scale_short_lived_threads(void)
{
    alarm(TIME_LIMIT_SECONDS);
    pthread_mutexattr_t attributes;
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST));
    OK(pthread_mutex_init(&robust_mutex, &attributes));
    OK(pthread_barrier_init(&barrier, NULL, BATCH));
    OK(sem_init(&semaphore, false, 1));
    permits = 1;
    double first[COSTS];
    double last[COSTS];
    run_short_lived(SHORT_LIVED / 10, first);
    run_short_lived(SHORT_LIVED / 10 * 8, last);
    run_short_lived(SHORT_LIVED / 10, last);
    puts("The last tenth of 100,000 threads over the first; memory is the whole process's:");
    return report("short-lived threads", first, last);
}

int main(void)
{
    setlinebuf(stdout);
    double *shared_costs = new_memory(COSTS * sizeof(double), MAP_SHARED);
    const char *library = getenv("LD_PRELOAD");
    printf("On %s, cost per waiter with %d waiters over that with %d:\n", library ? library : "glibc",
           MANY, FEW);
    printf("%-24s %-28s %-28s %s\n", "", "CPU time", "time to release all", "memory");
    bool within_limits = true;
    for (size_t i = 0; i < COUNT(scenarios); i++)
        within_limits &= scale_waiters(&scenarios[i], shared_costs);
    within_limits &= scale_short_lived_threads();
    return !within_limits;
}
