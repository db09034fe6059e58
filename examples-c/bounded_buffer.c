/* Producers and consumers share a bounded buffer through a monitor, under both disciplines.
 *
 * Under Hoare's, a woken thread finds its condition true, so `if` would do. Under Mesa's, another
 * thread may get in first, so it must test again. The run counts how often that happened.
 */
#include "check.h"
#include <pthread.h>
#include <rsync.h>

enum { CAPACITY = 4, PAIRS = 3, ITEMS = 1000 };
enum { NOT_FULL, NOT_EMPTY };

static rsync_monitor_t monitor;
static int slots[CAPACITY];
static int first, count;
static long stale_wake_ups;

static void wait_while_count_is(int unwanted, unsigned condition)
{
    while (count == unwanted) {
        MUST(rsync_monitor_wait(&monitor, condition, 0));
        stale_wake_ups += count == unwanted;
    }
}

static void *produce(void *unused)
{
    for (int item = 1; item <= ITEMS; item++) {
        MUST(rsync_monitor_enter(&monitor));
        wait_while_count_is(CAPACITY, NOT_FULL);
        slots[(first + count++) % CAPACITY] = item;
        MUST(rsync_monitor_signal(&monitor, NOT_EMPTY));
        MUST(rsync_monitor_leave(&monitor));
    }
    return unused;
}

static void *consume(void *sum)
{
    for (int i = 0; i < ITEMS; i++) {
        MUST(rsync_monitor_enter(&monitor));
        wait_while_count_is(0, NOT_EMPTY);
        *(long *)sum += slots[first];
        first = (first + 1) % CAPACITY;
        count--;
        MUST(rsync_monitor_signal(&monitor, NOT_FULL));
        MUST(rsync_monitor_leave(&monitor));
    }
    return NULL;
}

static void run(const char *name, int discipline)
{
    pthread_t producers[PAIRS], consumers[PAIRS];
    long sum = 0;
    stale_wake_ups = 0;
    MUST(rsync_monitor_init(&monitor, PTHREAD_PROCESS_PRIVATE, discipline));
    for (int i = 0; i < PAIRS; i++) {
        MUST(pthread_create(&producers[i], NULL, produce, NULL));
        MUST(pthread_create(&consumers[i], NULL, consume, &sum));
    }
    for (int i = 0; i < PAIRS; i++) {
        MUST(pthread_join(producers[i], NULL));
        MUST(pthread_join(consumers[i], NULL));
    }
    MUST(rsync_monitor_destroy(&monitor));
    CHECK(sum == PAIRS * (ITEMS * (ITEMS + 1L) / 2));
    printf("%s: %d items delivered; %ld wake-ups found the condition false\n", name, PAIRS * ITEMS,
           stale_wake_ups);
}

int main(void)
{
    run("Hoare", RSYNC_MONITOR_HOARE);
    CHECK(stale_wake_ups == 0);
    run("Mesa", RSYNC_MONITOR_MESA);
    return 0;
}
