/*
 * A mutex and two condition variables: a sensor takes readings, and an alarm reports each hot one.
 * The sensor waits until the alarm has seen a reading, so none is missed.
 */

#include <pthread.h>
#include <stdbool.h>

#include "check.h"

enum { THRESHOLD = 40 };
static const int readings[] = {21, 28, 37, 42, 47, 39, 33, 38, 44, 51, 36, 25};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t alarm_needed = PTHREAD_COND_INITIALIZER;
static pthread_cond_t alarm_raised = PTHREAD_COND_INITIALIZER;

/* All guarded by the mutex. */
static int step;
static bool unreported;
static bool finished;
static int alarms;

static void *raise_alarms(void *unused)
{
    MUST(pthread_mutex_lock(&mutex));
    while (!finished) {
        if (unreported) {
            printf("reading %2d: %d degrees is too hot\n", step + 1, readings[step]);
            CHECK(readings[step] >= THRESHOLD);
            alarms++;
            unreported = false;
            MUST(pthread_cond_signal(&alarm_raised));
        } else {
            MUST(pthread_cond_wait(&alarm_needed, &mutex));
        }
    }
    MUST(pthread_mutex_unlock(&mutex));
    return unused;
}

int main(void)
{
    const int reading_count = sizeof readings / sizeof *readings;
    int hot_readings = 0;
    pthread_t alarm;
    MUST(pthread_create(&alarm, NULL, raise_alarms, NULL));

    MUST(pthread_mutex_lock(&mutex));
    for (step = 0; step < reading_count; step++) {
        if (readings[step] >= THRESHOLD) {
            hot_readings++;
            unreported = true;
            MUST(pthread_cond_signal(&alarm_needed));
        }
        while (unreported) {
            MUST(pthread_cond_wait(&alarm_raised, &mutex));
        }
    }
    finished = true;
    MUST(pthread_cond_signal(&alarm_needed));
    MUST(pthread_mutex_unlock(&mutex));

    MUST(pthread_join(alarm, NULL));
    printf("%d hot readings, %d alarms\n", hot_readings, alarms);
    CHECK(alarms == hot_readings);
    return 0;
}
