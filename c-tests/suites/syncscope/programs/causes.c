/* Hangs that a signal handler or a fork causes, and their correct twins. */
#include "common.h"

static pthread_mutex_t log_lock = PTHREAD_MUTEX_INITIALIZER;
static int arrived;

static void on_signal(int signal)
{
    (void)signal;
    pthread_mutex_lock(&log_lock); // @handler-waits
    pthread_mutex_unlock(&log_lock);
}

static void write_log(void)
{
    pthread_mutex_lock(&log_lock); // @logs
    raise(SIGUSR1);                // @interrupted
    pthread_mutex_unlock(&log_lock);
}

static void in_handler(void)
{
    signal(SIGUSR1, on_signal);
    write_log();
}

static void in_handler_while_busy(void)
{
    start("beat", heartbeat, NULL);
    signal(SIGUSR2, on_signal);
    in_handler();
}

static void lock_last(int signal)
{
    (void)signal;
    pthread_mutex_lock(&log_lock);
}

static void in_a_tail_call(void)
{
    signal(SIGUSR1, lock_last);
    write_log();
}

/* The signal mostly arrives inside the library. */
static void in_handler_at_any_moment(void)
{
    signal(SIGALRM, on_signal);
    ualarm(1000, 1000);
    for (;;) {
        pthread_mutex_lock(&log_lock);
        pthread_mutex_unlock(&log_lock);
    }
}

static void *hold_long(void *unused)
{
    pthread_mutex_lock(&log_lock);
    meet(&arrived, 2);
    sleep_ms(1600);
    pthread_mutex_unlock(&log_lock);
    return unused;
}

static void handler_waits_for_another(void)
{
    pthread_t holder = start("logger", hold_long, NULL);
    meet(&arrived, 2);
    signal(SIGUSR1, on_signal);
    raise(SIGUSR1);
    finish(holder);
}

static int *steps;

/* By the time that the child waits, this thread has taken the lock somewhere else. */
static void *log_twice(void *unused)
{
    pthread_mutex_lock(&log_lock); // @before-fork
    meet(steps, 2);
    meet(steps, 4);
    pthread_mutex_unlock(&log_lock);
    pthread_mutex_lock(&log_lock);
    meet(steps, 6);
    return heartbeat(unused);
}

static void forked(void)
{
    steps = shared_memory(sizeof *steps);
    start("logger", log_twice, NULL);
    meet(steps, 2);
    if (fork() == 0) { // @forks
        meet(steps, 4);
        meet(steps, 6);
        pthread_mutex_lock(&log_lock); // @child-waits
    }
    wait(NULL);
}

static sem_t guard;

static void *keep_guard(void *unused)
{
    sem_wait(&guard); // @guard-taken
    meet(&arrived, 2);
    return heartbeat(unused);
}

static void forked_with_a_semaphore(void)
{
    MUST(sem_init(&guard, 0, 1));
    start("keeper", keep_guard, NULL);
    meet(&arrived, 2);
    if (fork() == 0) {
        sem_wait(&guard);
    }
    wait(NULL);
}

static void lock_log(void)
{
    pthread_mutex_lock(&log_lock);
}

static void unlock_log(void)
{
    pthread_mutex_unlock(&log_lock);
}

static void forked_with_handlers(void)
{
    MUST(pthread_atfork(lock_log, unlock_log, unlock_log));
    start("logger", hold_long, NULL);
    meet(&arrived, 2);
    if (fork() == 0) {
        lock_log();
        _exit(0);
    }
    wait(NULL);
}

PLAY(SCENARIO(in_handler), SCENARIO(in_handler_while_busy), SCENARIO(in_handler_at_any_moment),
     SCENARIO(handler_waits_for_another), SCENARIO(forked), SCENARIO(forked_with_a_semaphore),
     SCENARIO(forked_with_handlers), SCENARIO(in_a_tail_call))
