/* The shared objects. The calls are weak, and come with the preload. */
#include "../../../../include/rsync.h"
#include "common.h"

#pragma weak rsync_allocator_create
#pragma weak rsync_allocator_join
#pragma weak rsync_allocator_leave
#pragma weak rsync_allocator_request
#pragma weak rsync_channel_call
#pragma weak rsync_channel_create
#pragma weak rsync_channel_receive
#pragma weak rsync_channel_reply
#pragma weak rsync_semset_apply
#pragma weak rsync_semset_create
#pragma weak rsync_waitable_arm
#pragma weak rsync_waitable_create_event
#pragma weak rsync_waitable_create_mutex
#pragma weak rsync_waitable_create_timer
#pragma weak rsync_waitable_set
#pragma weak rsync_waitable_unlock
#pragma weak rsync_waitable_wait
#pragma weak rsync_waitable_waitall

static rsync_semset_t *set;
static rsync_allocator_t *allocator;
static rsync_channel_t *channel;
static rsync_waitable_t *event;
static rsync_waitable_t *mutexes[2];
static int arrived;

static void create_objects(void)
{
    const char *name = getenv("NAME");
    MUST(rsync_semset_create(name, 0600, 2, (unsigned[]){3, 0}, &set));
    MUST(rsync_allocator_create(name, 0600, (unsigned[]){3, 2}, 2, &allocator));
    MUST(rsync_channel_create(name, 0600, 4, 16, &channel));
    MUST(rsync_waitable_create_event(NULL, 0, 0, &event));
    MUST(rsync_waitable_create_mutex(name, 0600, 0, &mutexes[0]));
    MUST(rsync_waitable_create_mutex(NULL, 0, 0, &mutexes[1]));
}

static void *await_set(void *unused)
{
    MUST(rsync_semset_apply(set, &(rsync_semset_op_t){.index = 1, .change = -1}, 1)); // @set
    return unused;
}

static rsync_client_t take_units(void)
{
    rsync_client_t client;
    MUST(rsync_allocator_join(allocator, (unsigned[]){3, 1}, 2, &client));
    MUST(rsync_allocator_request(allocator, client, (unsigned[]){2, 1}, 2)); // @units
    return client;
}

static void *await_units(void *unused)
{
    take_units();
    return unused;
}

static void *await_reply(void *unused)
{
    MUST(rsync_channel_call(channel, NULL, 0, NULL, 0, NULL)); // @call
    return unused;
}

static void *await_event(void *unused)
{
    MUST(rsync_waitable_wait(event)); // @event
    return unused;
}

static void *await_mutex(void *unused)
{
    MUST(rsync_waitable_wait(mutexes[0])); // @mutex
    MUST(rsync_waitable_unlock(mutexes[0]));
    return unused;
}

/* Keeps a thread waiting on each kind of object. */
static void keep_waiting(long milliseconds)
{
    rsync_request_t request;
    create_objects();
    MUST(rsync_semset_apply(set, &(rsync_semset_op_t){0, RSYNC_SEMSET_UNDO, -1}, 1));
    MUST(rsync_waitable_wait(mutexes[0]));
    MUST(rsync_waitable_wait(mutexes[0]));
    rsync_client_t client = take_units();
    pthread_t threads[] = {start("set", await_set, NULL), start("call", await_reply, NULL),
                           start("event", await_event, NULL), start("mutex", await_mutex, NULL),
                           start("units", await_units, NULL)};
    MUST(rsync_channel_receive(channel, NULL, 0, NULL, &request));
    sleep_ms(milliseconds);
    MUST(rsync_semset_apply(set, &(rsync_semset_op_t){.index = 1, .change = 1}, 1));
    MUST(rsync_channel_reply(channel, request, NULL, 0));
    MUST(rsync_waitable_set(event));
    MUST(rsync_allocator_leave(allocator, client));
    MUST(rsync_waitable_unlock(mutexes[0]));
    MUST(rsync_waitable_unlock(mutexes[0]));
    for (size_t index = 0; index < sizeof threads / sizeof *threads; index++) {
        finish(threads[index]);
    }
}

static void long_waits(void)
{
    keep_waiting(LONG_MS);
}

static void endless_waits(void)
{
    keep_waiting(100 * LONG_MS);
}

static void only_a_timer(void)
{
    rsync_waitable_t *timer;
    MUST(rsync_waitable_create_timer(NULL, 0, 0, &timer));
    MUST(rsync_waitable_arm(timer, &(struct timespec){LONG_MS / 1000 + 1, 0}, NULL));
    MUST(rsync_waitable_wait(timer));
}

static void nest(int outer, int parties)
{
    MUST(rsync_waitable_wait(mutexes[outer])); // @outer
    meet(&arrived, parties);
    MUST(rsync_waitable_wait(mutexes[!outer])); // @inner
    MUST(rsync_waitable_unlock(mutexes[!outer]));
    MUST(rsync_waitable_unlock(mutexes[outer]));
}

static void *nest_backwards(void *parties)
{
    nest(1, (int)(intptr_t)parties);
    return NULL;
}

static void cycle(void)
{
    create_objects();
    start("other", nest_backwards, (void *)2);
    nest(0, 2);
}

static void both_orders(void)
{
    create_objects();
    nest(0, 1);
    finish(start("other", nest_backwards, (void *)1));
}

static void all_at_once(void)
{
    create_objects();
    MUST(rsync_waitable_waitall(mutexes, 2, NULL));
    MUST(rsync_waitable_unlock(mutexes[0]));
    MUST(rsync_waitable_unlock(mutexes[1]));
    finish(start("other", nest_backwards, (void *)1));
}

PLAY(SCENARIO(long_waits), SCENARIO(endless_waits), SCENARIO(only_a_timer), SCENARIO(cycle),
     SCENARIO(both_orders), SCENARIO(all_at_once))
