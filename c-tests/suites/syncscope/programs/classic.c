/* The classic locks, monitors and mutex sets. The calls are weak, and come with the preload. */
#include "../../../../include/rsync.h"
#include "common.h"

#pragma weak rsync_lock_init
#pragma weak rsync_lock_acquire
#pragma weak rsync_monitor_init
#pragma weak rsync_monitor_enter
#pragma weak rsync_monitor_leave
#pragma weak rsync_monitor_wait
#pragma weak rsync_monitor_signal
#pragma weak rsync_mutexes_lock
#pragma weak rsync_mutexes_unlock

static rsync_lock_t bakery;
static rsync_monitor_t table;
static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t pair[2] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};
static int arrived;

/* Returns inside the monitor, which the main thread has handed over. */
static void be_signalled(void)
{
    MUST(rsync_monitor_enter(&table));
    meet(&arrived, 2);
    MUST(rsync_monitor_wait(&table, 0, 0)); // @guest-holds
}

static void hand_monitor_to(void *(*guest)(void *))
{
    MUST(rsync_monitor_init(&table, PTHREAD_PROCESS_PRIVATE, RSYNC_MONITOR_HOARE));
    pthread_detach(start("guest", guest, NULL));
    meet(&arrived, 2);
    MUST(rsync_monitor_enter(&table));
    MUST(rsync_monitor_signal(&table, 0)); // @host-waits
    MUST(rsync_monitor_leave(&table));
}

static void *want_bakery(void *unused)
{
    be_signalled();
    rsync_lock_acquire(&bakery, 1); // @guest-waits
    return unused;
}

static void cycle(void)
{
    MUST(rsync_lock_init(&bakery, PTHREAD_PROCESS_PRIVATE, RSYNC_LOCK_BAKERY, 2));
    MUST(rsync_lock_acquire(&bakery, 0)); // @host-holds
    hand_monitor_to(want_bakery);
}

static void *pass_through(void *unused)
{
    MUST(rsync_monitor_enter(&table)); // @newcomer-waits
    MUST(rsync_monitor_leave(&table));
    return unused;
}

static pthread_t newcomer;

static void *stay_long(void *unused)
{
    be_signalled();
    newcomer = start("newcomer", pass_through, NULL);
    sleep_ms(LONG_MS);
    MUST(rsync_monitor_leave(&table));
    return unused;
}

static void long_stay(void)
{
    hand_monitor_to(stay_long);
    finish(newcomer);
}

static void take_pair(void)
{
    pthread_mutex_t *both[] = {&pair[0], &pair[1]};
    MUST(rsync_mutexes_lock(both, 2, NULL)); // @set
    MUST(rsync_mutexes_unlock(both, 2));
}

static void nest(pthread_mutex_t *first, pthread_mutex_t *second)
{
    MUST(pthread_mutex_lock(first));
    MUST(pthread_mutex_lock(second));
    MUST(pthread_mutex_unlock(second));
    MUST(pthread_mutex_unlock(first));
}

static void *nest_against_the_set(void *unused)
{
    nest(&pair[1], &pair[0]);
    nest(&pair[1], &outer);
    return unused;
}

static void set_alone(void)
{
    take_pair();
    finish(start("other", nest_against_the_set, NULL));
}

static void set_inside_a_lock(void)
{
    MUST(pthread_mutex_lock(&outer));
    take_pair();
    MUST(pthread_mutex_unlock(&outer));
    finish(start("other", nest_against_the_set, NULL));
}

PLAY(SCENARIO(cycle), SCENARIO(long_stay), SCENARIO(set_alone), SCENARIO(set_inside_a_lock))
