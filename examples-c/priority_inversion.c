/* Priority inversion, on one CPU. A low-priority thread holds a mutex when it signals a high-priority
 * one, and a middle one then hogs the CPU. Without inheritance the high one waits for the hog. With it,
 * the holder runs at the waiter's priority until it unlocks. */

#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <time.h>

#include "check.h"

enum { LOW = 1, MIDDLE, HIGH, DIRECTOR };
enum { HOLD_MS = 2, HOG_MS = 50 };

static pthread_mutex_t mutex;
static pthread_cond_t reading_arrived = PTHREAD_COND_INITIALIZER;
static sem_t alarm_is_waiting, hog_may_run;
static bool has_reading;
static atomic_bool hog_has_finished;
static double signalled_at, delay_ms;
static bool waited_for_hog;

static double now_ms(clockid_t clock)
{
    struct timespec time;
    CHECK(clock_gettime(clock, &time) == 0);
    return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

static void compute(int milliseconds)
{
    double end = now_ms(CLOCK_THREAD_CPUTIME_ID) + milliseconds;
    while (now_ms(CLOCK_THREAD_CPUTIME_ID) < end) {
    }
}

static void *sensor(void *unused)
{
    CHECK(sem_wait(&alarm_is_waiting) == 0);
    MUST(pthread_mutex_lock(&mutex));
    has_reading = true;
    signalled_at = now_ms(CLOCK_MONOTONIC);
    MUST(pthread_cond_signal(&reading_arrived));
    CHECK(sem_post(&hog_may_run) == 0);
    compute(HOLD_MS);
    MUST(pthread_mutex_unlock(&mutex));
    return unused;
}

static void *hog(void *unused)
{
    CHECK(sem_wait(&hog_may_run) == 0);
    compute(HOG_MS);
    hog_has_finished = true;
    return unused;
}

static void *raise_alarm(void *unused)
{
    MUST(pthread_mutex_lock(&mutex));
    CHECK(sem_post(&alarm_is_waiting) == 0);
    while (!has_reading) {
        MUST(pthread_cond_wait(&reading_arrived, &mutex));
    }
    delay_ms = now_ms(CLOCK_MONOTONIC) - signalled_at;
    waited_for_hog = hog_has_finished;
    MUST(pthread_mutex_unlock(&mutex));
    return unused;
}

static int set_priority(pthread_t thread, int priority)
{
    return pthread_setschedparam(thread, SCHED_FIFO, &(struct sched_param){.sched_priority = priority});
}

static void play(const char *title, int protocol)
{
    pthread_mutexattr_t attributes;
    MUST(pthread_mutexattr_init(&attributes));
    MUST(pthread_mutexattr_setprotocol(&attributes, protocol));
    MUST(pthread_mutex_init(&mutex, &attributes));
    has_reading = hog_has_finished = false;

    /* None of them runs until this thread waits. */
    void *(*const parts[])(void *) = {[LOW] = sensor, [MIDDLE] = hog, [HIGH] = raise_alarm};
    pthread_t threads[DIRECTOR];
    for (int priority = LOW; priority <= HIGH; priority++) {
        MUST(pthread_create(&threads[priority], NULL, parts[priority], NULL));
        MUST(set_priority(threads[priority], priority));
    }
    for (int priority = LOW; priority <= HIGH; priority++) {
        MUST(pthread_join(threads[priority], NULL));
    }
    MUST(pthread_mutex_destroy(&mutex));
    printf("%-20s the alarm came after %5.1f ms, %s the hog\n", title, delay_ms,
           waited_for_hog ? "behind" : "ahead of");
}

int main(void)
{
    cpu_set_t one_cpu;
    CPU_ZERO(&one_cpu);
    CPU_SET(sched_getcpu(), &one_cpu);
    CHECK(sched_setaffinity(0, sizeof one_cpu, &one_cpu) == 0);
    int error = set_priority(pthread_self(), DIRECTOR);
    if (error == EPERM) {
        printf("Nothing to show without real-time rights: run as root, or with `ulimit -r %d`.\n", DIRECTOR);
        return 0;
    }
    MUST(error);
    CHECK(sem_init(&alarm_is_waiting, 0, 0) == 0 && sem_init(&hog_may_run, 0, 0) == 0);

    printf("the mutex is held for %d ms, and the hog computes for %d ms\n", HOLD_MS, HOG_MS);
    play("without inheritance:", PTHREAD_PRIO_NONE);
    CHECK(waited_for_hog);
    play("with inheritance:", PTHREAD_PRIO_INHERIT);
    CHECK(!waited_for_hog);
    return 0;
}
