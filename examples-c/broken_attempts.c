/* Six tempting ways for two threads to exclude each other, and how each fails.
 *
 * Every attempt runs for a bounded time, and the table reports only what was seen. A real
 * scheduler may take days to find the bad interleaving, so an attempt calls `preempt` at its
 * weak spot; a correct algorithm survives a delay anywhere. The last row is such a control.
 */
#include "check.h"
#include <pthread.h>
#include <rsync.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <unistd.h>

/* These order the compiler, but let the processor move a store after a later load. */
#define PUT(place, value)                                                    \
    (atomic_store_explicit(&(place), (value), memory_order_release),         \
     atomic_signal_fence(memory_order_seq_cst))

static atomic_int wants[2], turn, stop;
static atomic_long inside, entries, collisions, retreats, steps[2];
static atomic_int waiting[2], gone[2];
static rsync_lock_t lock;

/* A delay of the worst kind: until the other thread has come as far, if it can. */
static void preempt(int me)
{
    long step = ++steps[me];
    for (int patience = 0; patience < 20000 && steps[!me] < step && !stop; patience++)
        if (patience % 1000 == 999)
            sched_yield();
}

/* Each `enter` spins until it gets in, or returns false when the time is up. */
#define SPIN_WHILE(condition)                                                \
    for (int spins = 1; (condition); spins++) {                              \
        if (stop)                                                            \
            return false;                                                    \
        if (spins % 1000 == 0) {                                             \
            waiting[me] = true;                                              \
            sched_yield();                                                   \
        }                                                                    \
    }

static bool no_lock(int me)
{
    preempt(me);
    return true;
}

static bool check_then_set(int me)
{
    SPIN_WHILE(wants[!me]);
    preempt(me); /* Both can pass the check before either sets its flag. */
    wants[me] = true;
    return true;
}

static bool strict_alternation(int me)
{
    SPIN_WHILE(turn != me); /* The turn never comes back from a thread that has lost interest. */
    return true;
}

static bool set_then_check(int me)
{
    wants[me] = true;
    preempt(me); /* Both can set their flags before either checks. */
    SPIN_WHILE(wants[!me]);
    return true;
}

static bool polite_back_off(int me)
{
    while (!stop) {
        wants[me] = true;
        preempt(me);
        bool contested = wants[!me];
        preempt(me); /* In step, both see the other's flag, and both retreat. */
        if (!contested)
            return true;
        wants[me] = false;
        retreats++;
    }
    return false;
}

static bool peterson_without_fences(int me)
{
    preempt(me);
    PUT(wants[me], true);
    PUT(turn, !me); /* Both stores can still sit in this core's buffer during the loads below. */
    SPIN_WHILE(wants[!me] && turn != me);
    return true;
}

static bool library_peterson(int me)
{
    preempt(me);
    MUST(rsync_lock_acquire(&lock, me));
    return true;
}

static void lower_flag(int me)
{
    PUT(wants[me], false);
}

static void pass_turn(int me)
{
    turn = !me;
}

static void library_release(int me)
{
    MUST(rsync_lock_release(&lock, me));
}

static const struct attempt {
    const char *name;
    bool (*enter)(int me);
    void (*leave)(int me);
    long second_threads_entries; /* 0 for no limit. */
} attempts[] = {
    {"no lock", no_lock, lower_flag, 0},
    {"check, then set", check_then_set, lower_flag, 0},
    {"strict alternation", strict_alternation, pass_turn, 3},
    {"set, then check", set_then_check, lower_flag, 0},
    {"polite back-off", polite_back_off, lower_flag, 0},
    {"Peterson without fences", peterson_without_fences, lower_flag, 0},
    {"RSYNC_LOCK_PETERSON", library_peterson, library_release, 0},
}, *attempt;

static void *compete(void *argument)
{
    int me = argument != NULL;
    long limit = me ? attempt->second_threads_entries : 0;
    for (long done = 0; !stop && (!limit || done < limit) && attempt->enter(me); done++) {
        waiting[me] = false;
        inside++;
        if (done % 1024 == 0)
            sched_yield();
        for (int work = 0; work < 50; work++)
            (void)inside;
        if (inside-- > 1)
            collisions++;
        entries++;
        attempt->leave(me);
    }
    gone[me] = !stop;
    return NULL;
}

static void run_and_report(void)
{
    pthread_t threads[2];
    turn = stop = entries = collisions = retreats = 0;
    for (int me = 0; me < 2; me++)
        wants[me] = steps[me] = waiting[me] = gone[me] = 0;
    MUST(pthread_create(&threads[0], NULL, compete, NULL));
    MUST(pthread_create(&threads[1], NULL, compete, (void *)1));
    usleep(30000);
    long halfway = entries;
    waiting[0] = waiting[1] = false;
    usleep(30000);
    bool stalled = entries == halfway; /* A thread that ran meanwhile has set `waiting` again. */
    stop = true;
    MUST(pthread_join(threads[0], NULL));
    MUST(pthread_join(threads[1], NULL));

    printf("%-24s %8ld  ", attempt->name, (long)entries);
    if (collisions)
        printf("no exclusion: both inside %ld times\n", (long)collisions);
    else if (retreats > entries)
        printf("livelock: %ld retreats\n", (long)retreats);
    else if (stalled && waiting[0] && waiting[1])
        printf("deadlock: each waits for the other's flag\n");
    else if (stalled && waiting[0] && gone[1])
        printf("no progress: one waits for a thread that has left\n");
    else
        printf("no failure in this run\n");
}

int main(void)
{
    MUST(rsync_lock_init(&lock, PTHREAD_PROCESS_PRIVATE, RSYNC_LOCK_PETERSON, 2));
    printf("%-24s %8s  %s\n", "attempt", "entries", "what happened");
    for (size_t i = 0; i < sizeof attempts / sizeof attempts[0]; i++) {
        attempt = &attempts[i];
        run_and_report();
    }
    CHECK(collisions == 0); /* Those of the control. */
    return 0;
}
