/* Waits of known number and least length. */
#include "common.h"

#include <fcntl.h>
#include <sys/syscall.h>

enum { ROUNDS = 5, HOLD_MS = 40 };

static pthread_mutex_t table_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t stats_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t done = PTHREAD_COND_INITIALIZER;
static sem_t jobs;
static int is_done;
static pid_t sleeper;

static void announce(void)
{
    __atomic_store_n(&sleeper, gettid(), __ATOMIC_SEQ_CST);
}

/* Returns when the announced thread has slept in a futex call for a while. */
static void keep_waiting(void)
{
    for (long call = -1; call != SYS_futex; sleep_ms(1)) {
        char path[64];
        pid_t tid = __atomic_load_n(&sleeper, __ATOMIC_SEQ_CST);
        snprintf(path, sizeof path, "/proc/self/task/%d/syscall", tid);
        FILE *file = fopen(path, "r");
        if (file != NULL) {
            call = fscanf(file, "%ld", &call) == 1 ? call : -1;
            fclose(file);
        }
    }
    sleep_ms(HOLD_MS);
    __atomic_store_n(&sleeper, 0, __ATOMIC_SEQ_CST);
}

static void *look_up(void *unused)
{
    announce();
    pthread_mutex_lock(&table_lock); // @waiter
    pthread_mutex_lock(&stats_lock);
    pthread_mutex_unlock(&stats_lock);
    pthread_mutex_unlock(&table_lock);
    return unused;
}

static void rebuild(void)
{
    pthread_mutex_lock(&table_lock); // @hog
    pthread_t reader = start("reader", look_up, NULL);
    keep_waiting();
    pthread_mutex_unlock(&table_lock);
    finish(reader);
}

static void *take_job(void *unused)
{
    announce();
    sem_wait(&jobs); // @takes-job
    return unused;
}

static void *await_done(void *unused)
{
    pthread_mutex_lock(&stats_lock);
    announce();
    while (!is_done) {
        pthread_cond_wait(&done, &stats_lock);
    }
    pthread_mutex_unlock(&stats_lock);
    return unused;
}

static void ends_normally(void)
{
    for (int round = 0; round < ROUNDS; round++) {
        rebuild();
    }
    MUST(sem_init(&jobs, 0, 0));
    pthread_t worker = start("worker", take_job, NULL);
    keep_waiting();
    sem_post(&jobs); // @posts-job
    finish(worker);

    pthread_t waiter = start("waiter", await_done, NULL);
    keep_waiting();
    pthread_mutex_lock(&stats_lock);
    is_done = 1;
    pthread_mutex_unlock(&stats_lock);
    pthread_cond_signal(&done); // @signals
    finish(waiter);
}

static void crashes(void)
{
    ends_normally();
    raise(SIGSEGV);
}

/* Leaves one more wait unfinished, and prints its process id. */
static void runs_on(void)
{
    ends_normally();
    pthread_mutex_lock(&table_lock);
    start("reader", look_up, NULL);
    keep_waiting();
    printf("%d\n", getpid());
    fflush(stdout);
    heartbeat(NULL);
}

static void in_two_processes(void)
{
    pid_t child = fork();
    ends_normally();
    if (child != 0) {
        wait(NULL);
    }
}

/* Waits for the semaphore that NAME in the environment names, having made one more. */
static void awaits_named(void)
{
    char other[64];
    snprintf(other, sizeof other, "%s-full", getenv("NAME"));
    MUST(sem_open(other, O_CREAT, 0600, 7) == SEM_FAILED);
    sem_wait(sem_open(getenv("NAME"), O_CREAT, 0600, 0));
}

static void use_new_lock(void)
{
    pthread_mutex_t lock;
    MUST(pthread_mutex_init(&lock, NULL));
    pthread_mutex_lock(&lock);
    pthread_mutex_unlock(&lock);
}

static void through_a_wrapper(void)
{
    use_new_lock(); // @first-wrapped
    use_new_lock(); // @second-wrapped
}

PLAY(SCENARIO(through_a_wrapper), SCENARIO(ends_normally), SCENARIO(crashes), SCENARIO(runs_on),
     SCENARIO(in_two_processes), SCENARIO(awaits_named))
