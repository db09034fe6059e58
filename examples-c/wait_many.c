/*
 * Waiting for any of several things, and for all of them.
 *
 * Each worker sleeps until there is a job or it is told to stop. The main thread adds jobs on a
 * timer's beat, and at the end waits until every worker has said that it is done.
 */

#include "check.h"

#include <rsync.h>

enum { WORKERS = 3, BEATS = 10, JOBS_A_BEAT = 4 };

static rsync_waitable_t *jobs;
static rsync_waitable_t *stop;
static rsync_waitable_t *ledger;
static int jobs_done; /* Guarded by `ledger`. */

static void *work(void *done)
{
    /* The first ready object wins, so jobs go before `stop`. */
    enum { JOB, STOP };
    rsync_waitable_t *reasons[] = {[JOB] = jobs, [STOP] = stop};
    for (;;) {
        size_t reason;
        MUST(rsync_waitable_waitany(reasons, 2, &reason));
        if (reason == STOP)
            break;
        MUST(rsync_waitable_wait(ledger));
        jobs_done++;
        MUST(rsync_waitable_unlock(ledger));
    }
    MUST(rsync_waitable_set(done));
    return NULL;
}

int main(void)
{
    rsync_waitable_t *beat;
    MUST(rsync_waitable_create_timer(NULL, 0, 0, &beat));
    MUST(rsync_waitable_create_semaphore(NULL, 0, 0, BEATS * JOBS_A_BEAT, &jobs));
    MUST(rsync_waitable_create_event(NULL, 0, RSYNC_WAITABLE_MANUAL_RESET, &stop));
    MUST(rsync_waitable_create_mutex(NULL, 0, 0, &ledger));

    pthread_t workers[WORKERS];
    rsync_waitable_t *ending[WORKERS + 1] = {[WORKERS] = ledger};
    for (int i = 0; i < WORKERS; i++) {
        MUST(rsync_waitable_create_event(NULL, 0, 0, &ending[i]));
        MUST(pthread_create(&workers[i], NULL, work, ending[i]));
    }

    const struct timespec period = {.tv_nsec = 5 * 1000 * 1000};
    MUST(rsync_waitable_arm(beat, &period, &period));
    for (int count = 0; count < BEATS; count++) {
        MUST(rsync_waitable_wait(beat));
        MUST(rsync_waitable_release(jobs, JOBS_A_BEAT, NULL));
    }
    MUST(rsync_waitable_set(stop));

    /* This takes the ledger only together with every event, so the workers can still use it. */
    MUST(rsync_waitable_waitall(ending, WORKERS + 1, NULL));
    printf("%d workers did %d jobs over %d beats\n", WORKERS, jobs_done, BEATS);
    CHECK(jobs_done == BEATS * JOBS_A_BEAT);
    MUST(rsync_waitable_unlock(ledger));

    for (int i = 0; i < WORKERS; i++) {
        MUST(pthread_join(workers[i], NULL));
        MUST(rsync_waitable_close(ending[i]));
    }
    MUST(rsync_waitable_close(ledger));
    MUST(rsync_waitable_close(stop));
    MUST(rsync_waitable_close(jobs));
    MUST(rsync_waitable_close(beat));
    return 0;
}
