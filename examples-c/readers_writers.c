/* Readers and writers as a Hoare monitor, preferring first the readers and then the writers. */
#include "check.h"
#include <pthread.h>
#include <rsync.h>
#include <stdbool.h>
#include <unistd.h>

enum { READERS = 4, WRITERS = 2, ROUNDS = 60 };
enum { MAY_READ, MAY_WRITE };

static rsync_monitor_t monitor;
static bool prefer_writers;
static int readers;
static bool writing;
static int reads_ahead_of_a_writer;

/* The shared data. A writer changes the two one after the other; a reader must find them equal. */
static volatile int left, right;

static bool awaited(unsigned condition)
{
    unsigned count;
    MUST(rsync_monitor_waiters(&monitor, condition, &count));
    return count > 0;
}

static void start_reading(void)
{
    MUST(rsync_monitor_enter(&monitor));
    if (writing || (prefer_writers && awaited(MAY_WRITE)))
        MUST(rsync_monitor_wait(&monitor, MAY_READ, 0));
    readers++;
    reads_ahead_of_a_writer += awaited(MAY_WRITE);
    MUST(rsync_monitor_signal(&monitor, MAY_READ)); /* Each reader lets the next one in. */
    MUST(rsync_monitor_leave(&monitor));
}

static void stop_reading(void)
{
    MUST(rsync_monitor_enter(&monitor));
    if (--readers == 0)
        MUST(rsync_monitor_signal(&monitor, MAY_WRITE));
    MUST(rsync_monitor_leave(&monitor));
}

static void start_writing(void)
{
    MUST(rsync_monitor_enter(&monitor));
    if (writing || readers > 0)
        MUST(rsync_monitor_wait(&monitor, MAY_WRITE, 0));
    writing = true;
    MUST(rsync_monitor_leave(&monitor));
}

static void stop_writing(void)
{
    MUST(rsync_monitor_enter(&monitor));
    writing = false;
    bool writer_next = prefer_writers ? awaited(MAY_WRITE) : !awaited(MAY_READ);
    MUST(rsync_monitor_signal(&monitor, writer_next ? MAY_WRITE : MAY_READ));
    MUST(rsync_monitor_leave(&monitor));
}

static void *reader(void *unused)
{
    for (int round = 0; round < ROUNDS; round++) {
        start_reading();
        int seen = left;
        usleep(100);
        CHECK(right == seen);
        stop_reading();
    }
    return unused;
}

static void *writer(void *unused)
{
    for (int round = 0; round < ROUNDS; round++) {
        usleep(300);
        start_writing();
        left++;
        usleep(50);
        right++;
        stop_writing();
    }
    return unused;
}

static void run(bool writers_first)
{
    pthread_t threads[READERS + WRITERS];
    prefer_writers = writers_first;
    left = right = reads_ahead_of_a_writer = 0;
    for (int i = 0; i < READERS + WRITERS; i++)
        MUST(pthread_create(&threads[i], NULL, i < READERS ? reader : writer, NULL));
    for (int i = 0; i < READERS + WRITERS; i++)
        MUST(pthread_join(threads[i], NULL));
    CHECK(left == WRITERS * ROUNDS);
    printf("%s preferred: %d of %d reads went ahead of a waiting writer\n",
           prefer_writers ? "writers" : "readers", reads_ahead_of_a_writer, READERS * ROUNDS);
}

int main(void)
{
    MUST(rsync_monitor_init(&monitor, PTHREAD_PROCESS_PRIVATE, RSYNC_MONITOR_HOARE));
    run(false);
    run(true);
    CHECK(reads_ahead_of_a_writer == 0);
    MUST(rsync_monitor_destroy(&monitor));
    return 0;
}
