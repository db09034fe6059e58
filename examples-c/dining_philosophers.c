/* Five philosophers as a monitor. Each takes both forks or neither, so they cannot deadlock. */
#include "check.h"
#include <pthread.h>
#include <rsync.h>
#include <stdatomic.h>
#include <stdint.h>
#include <unistd.h>

enum { SEATS = 5, MEALS = 100 };
#define LEFT(seat) (((seat) + SEATS - 1) % SEATS)
#define RIGHT(seat) (((seat) + 1) % SEATS)

/* Each philosopher waits on the condition that has the number of their seat. */
static rsync_monitor_t table;
static enum { THINKING, HUNGRY, EATING } state[SEATS];
static int waits[SEATS];
static atomic_int hands_on_fork[SEATS];

static void serve_if_possible(unsigned seat)
{
    if (state[seat] == HUNGRY && state[LEFT(seat)] != EATING && state[RIGHT(seat)] != EATING) {
        state[seat] = EATING;
        MUST(rsync_monitor_signal(&table, seat));
    }
}

static void pick_up(unsigned seat)
{
    MUST(rsync_monitor_enter(&table));
    state[seat] = HUNGRY;
    serve_if_possible(seat);
    if (state[seat] != EATING) {
        waits[seat]++;
        MUST(rsync_monitor_wait(&table, seat, 0));
    }
    MUST(rsync_monitor_leave(&table));
}

static void put_down(unsigned seat)
{
    MUST(rsync_monitor_enter(&table));
    state[seat] = THINKING;
    serve_if_possible(LEFT(seat));
    serve_if_possible(RIGHT(seat));
    MUST(rsync_monitor_leave(&table));
}

static void *dine(void *argument)
{
    unsigned seat = (uintptr_t)argument;
    for (int meal = 0; meal < MEALS; meal++) {
        pick_up(seat);
        CHECK(++hands_on_fork[seat] == 1);
        CHECK(++hands_on_fork[RIGHT(seat)] == 1);
        usleep(50);
        hands_on_fork[seat]--;
        hands_on_fork[RIGHT(seat)]--;
        put_down(seat);
    }
    return NULL;
}

int main(void)
{
    pthread_t philosophers[SEATS];
    MUST(rsync_monitor_init(&table, PTHREAD_PROCESS_PRIVATE, RSYNC_MONITOR_HOARE));
    for (uintptr_t seat = 0; seat < SEATS; seat++)
        MUST(pthread_create(&philosophers[seat], NULL, dine, (void *)seat));
    for (int seat = 0; seat < SEATS; seat++) {
        MUST(pthread_join(philosophers[seat], NULL));
        printf("philosopher %d ate %d meals and waited for %d\n", seat, MEALS, waits[seat]);
    }
    MUST(rsync_monitor_destroy(&table));
    return 0;
}
