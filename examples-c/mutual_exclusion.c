/* Runs every mutual-exclusion algorithm, and prints its speed and fairness.
 *
 *     mutual_exclusion [THREADS [MILLISECONDS]]
 */
#include "check.h"
#include <pthread.h>
#include <rsync.h>
#include <stdatomic.h>
#include <time.h>
#include <unistd.h>

enum { PLAIN_MUTEX }; /* For comparison. */

static const struct {
    const char *name;
    int id;
    unsigned most_parties;
} algorithms[] = {
    {"Dekker", RSYNC_LOCK_DEKKER, 2},
    {"Peterson", RSYNC_LOCK_PETERSON, 2},
    {"filter", RSYNC_LOCK_FILTER, RSYNC_LOCK_MAX_PARTIES},
    {"bakery", RSYNC_LOCK_BAKERY, RSYNC_LOCK_MAX_PARTIES},
    {"test-and-set", RSYNC_LOCK_TEST_AND_SET, RSYNC_LOCK_MAX_PARTIES},
    {"swap", RSYNC_LOCK_SWAP, RSYNC_LOCK_MAX_PARTIES},
    {"compare-and-swap", RSYNC_LOCK_COMPARE_AND_SWAP, RSYNC_LOCK_MAX_PARTIES},
    {"bounded test-and-set", RSYNC_LOCK_BOUNDED_TEST_AND_SET, RSYNC_LOCK_MAX_PARTIES},
    {"ticket", RSYNC_LOCK_TICKET, RSYNC_LOCK_MAX_PARTIES},
    {"first come first served", RSYNC_LOCK_FCFS, RSYNC_LOCK_MAX_PARTIES},
    {"pthread_mutex_t", PLAIN_MUTEX, RSYNC_LOCK_MAX_PARTIES},
};

static int algorithm;
static rsync_lock_t lock;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static _Alignas(64) atomic_bool stop;
/* The lock guards these. */
static _Alignas(64) long total;
static long longest_wait;
static atomic_long visits;
static struct party {
    pthread_t thread;
    long entries;
} parties[RSYNC_LOCK_MAX_PARTIES];

static void enter(unsigned me)
{
    MUST(algorithm == PLAIN_MUTEX ? pthread_mutex_lock(&mutex) : rsync_lock_acquire(&lock, me));
}

static void leave(unsigned me)
{
    MUST(algorithm == PLAIN_MUTEX ? pthread_mutex_unlock(&mutex) : rsync_lock_release(&lock, me));
}

/* For speed: stays inside as briefly as it can. */
static void *hurry(void *argument)
{
    struct party *party = argument;
    do {
        enter(party - parties);
        total++;
        party->entries++;
        leave(party - parties);
    } while (!stop);
    return NULL;
}

/* For fairness: stays until the others have queued, so that the lock chooses and not the scheduler.
 * A wait is counted in the entries that others made meanwhile. */
static void *dawdle(void *argument)
{
    struct party *party = argument;
    do {
        long asked_at = visits;
        enter(party - parties);
        long wait = visits++ - asked_at;
        longest_wait = wait > longest_wait ? wait : longest_wait;
        total++;
        party->entries++;
        usleep(200);
        leave(party - parties);
    } while (!stop);
    return NULL;
}

static double now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e9 + now.tv_nsec;
}

static double cost_alone(void)
{
    enum { ENTRIES = 50000 };
    double start = now_ns();
    for (int i = 0; i < ENTRIES; i++) {
        enter(0);
        leave(0);
    }
    return (now_ns() - start) / ENTRIES;
}

/* Gives nanoseconds an entry. */
static double contend(void *(*compete)(void *), unsigned threads, int milliseconds)
{
    /* Holding the lock lets the threads line up before the first one enters. */
    enter(0);
    stop = 0;
    total = longest_wait = 0;
    for (unsigned i = 0; i < threads; i++)
        parties[i].entries = 0;
    for (unsigned i = 1; i < threads; i++)
        MUST(pthread_create(&parties[i].thread, NULL, compete, &parties[i]));
    double start = now_ns();
    leave(0);
    MUST(pthread_create(&parties[0].thread, NULL, compete, &parties[0]));
    usleep(milliseconds * 1000);
    stop = 1;
    long sum = 0;
    for (unsigned i = 0; i < threads; i++) {
        MUST(pthread_join(parties[i].thread, NULL));
        sum += parties[i].entries;
    }
    CHECK(sum == total); /* Two threads inside at once would have lost an update. */
    return (now_ns() - start) / total;
}

/* The entries of the least served thread over those of the most served: 1 is perfectly even. */
static double evenness(unsigned threads)
{
    long least = total;
    long most = 0;
    for (unsigned i = 0; i < threads; i++) {
        long entries = parties[i].entries;
        least = entries < least ? entries : least;
        most = entries > most ? entries : most;
    }
    return (double)least / most;
}

int main(int argc, char **argv)
{
    int wanted = argc > 1 ? atoi(argv[1]) : 4;
    int milliseconds = argc > 2 ? atoi(argv[2]) : 25;
    if (wanted < 1 || wanted > (int)RSYNC_LOCK_MAX_PARTIES || milliseconds < 1 || milliseconds > 60000) {
        fprintf(stderr, "usage: %s [THREADS, 1 to 256 [MILLISECONDS, 1 to 60000]]\n", argv[0]);
        return 2;
    }
    printf("%-24s %7s %9s %13s %9s %13s\n", "algorithm", "threads", "alone ns", "contended ns",
           "evenness", "longest wait");
    for (size_t i = 0; i < sizeof algorithms / sizeof algorithms[0]; i++) {
        unsigned most = algorithms[i].most_parties;
        unsigned threads = (unsigned)wanted < most ? (unsigned)wanted : most;
        algorithm = algorithms[i].id;
        if (algorithm != PLAIN_MUTEX)
            MUST(rsync_lock_init(&lock, PTHREAD_PROCESS_PRIVATE, algorithm, threads));
        double alone = cost_alone();
        double contended = contend(hurry, threads, milliseconds);
        contend(dawdle, threads, milliseconds);
        printf("%-24s %7u %9.0f %13.0f %9.2f %13ld\n", algorithms[i].name, threads, alone,
               contended, evenness(threads), longest_wait);
        if (algorithm != PLAIN_MUTEX)
            MUST(rsync_lock_destroy(&lock));
    }
    return 0;
}
