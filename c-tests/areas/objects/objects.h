/* Shorthands for the tests of semaphore sets, waitable objects and channels. */
#ifndef OBJECTS_H
#define OBJECTS_H

#include "test.h"

#include <rsync.h>

enum {
    NOWAIT = RSYNC_SEMSET_NOWAIT,
    UNDO = RSYNC_SEMSET_UNDO,
    OWNED = RSYNC_WAITABLE_OWNED,
    MANUAL = RSYNC_WAITABLE_MANUAL_RESET,
    SIGNALLED = RSYNC_WAITABLE_SIGNALLED,
};

/* An array literal and its length, as two arguments. */
#define LIST(type, ...) (type[]){__VA_ARGS__}, COUNT_OF(((type[]){__VA_ARGS__}))
/* Each operation is {index, flags, change}. */
#define OPS(...) LIST(rsync_semset_op_t, __VA_ARGS__)
#define OBJECTS(...) LIST(rsync_waitable_t *, __VA_ARGS__)
#define NEW_SET(...) new_set(LIST(unsigned, __VA_ARGS__))

static const struct named spin_settings[] __attribute__((unused)) = {{"spin=on"}, {"spin=off"}};

static inline rsync_semset_t *new_set(const unsigned *values, size_t size)
{
    rsync_semset_t *set;
    CHECK_OK(rsync_semset_create(NULL, 0, size, values, &set));
    return set;
}

static inline unsigned value_of(rsync_semset_t *set, size_t index)
{
    unsigned value;
    CHECK_OK(rsync_semset_get(set, index, &value));
    return value;
}

static inline rsync_waitable_t *new_mutex(unsigned flags)
{
    rsync_waitable_t *mutex;
    CHECK_OK(rsync_waitable_create_mutex(NULL, 0, flags, &mutex));
    return mutex;
}

static inline rsync_waitable_t *new_semaphore(unsigned count, unsigned maximum)
{
    rsync_waitable_t *semaphore;
    CHECK_OK(rsync_waitable_create_semaphore(NULL, 0, count, maximum, &semaphore));
    return semaphore;
}

static inline rsync_waitable_t *new_event(unsigned flags)
{
    rsync_waitable_t *event;
    CHECK_OK(rsync_waitable_create_event(NULL, 0, flags, &event));
    return event;
}

static inline rsync_waitable_t *new_timer(unsigned flags)
{
    rsync_waitable_t *timer;
    CHECK_OK(rsync_waitable_create_timer(NULL, 0, flags, &timer));
    return timer;
}

static inline rsync_channel_t *new_channel(size_t capacity, size_t message_size)
{
    rsync_channel_t *channel;
    CHECK_OK(rsync_channel_create(NULL, 0, capacity, message_size, &channel));
    return channel;
}

/* Starts a process, and returns once it sleeps. */
static inline struct task *start_blocked(int (*body)(void *), void *argument)
{
    return blocked(start_process(body, argument));
}

__attribute__((noreturn)) static inline void stay_until_killed(void)
{
    for (;;)
        pause();
}

static inline void suspend(const struct task *process)
{
    stop_process(process);
}

static inline void enter_namespace(int kind)
{
    if (unshare(kind) != 0)
        skip_case("needs the right to create namespaces");
}

struct set_call {
    rsync_semset_t *set;
    const rsync_semset_op_t *ops;
    size_t count;
};

static inline int apply_list(void *pointer)
{
    const struct set_call *call = pointer;
    return rsync_semset_apply(call->set, call->ops, call->count);
}

static inline int apply_list_and_stay(void *pointer)
{
    CHECK_OK(apply_list(pointer));
    stay_until_killed();
}

/* A process that is blocked on a list, and one that has applied a list and stays. */
#define START_WAITER(set, ...) start_blocked(apply_list, &(struct set_call){set, OPS(__VA_ARGS__)})
#define START_HOLDER(set, ...) \
    start_blocked(apply_list_and_stay, &(struct set_call){set, OPS(__VA_ARGS__)})

static inline int wait_for(void *object)
{
    return rsync_waitable_wait(object);
}

static inline int try_for(void *object)
{
    return rsync_waitable_trywait(object);
}

static inline int unlock_waitable(void *mutex)
{
    return rsync_waitable_unlock(mutex);
}

static inline int set_event(void *event)
{
    return rsync_waitable_set(event);
}

static inline int take_and_stay(void *object)
{
    CHECK_OK(rsync_waitable_wait(object));
    stay_until_killed();
}

/* Takes all that a semaphore has. */
static inline unsigned drain(rsync_waitable_t *semaphore)
{
    unsigned count = 0;
    while (rsync_waitable_trywait(semaphore) == 0)
        count++;
    return count;
}

struct group {
    rsync_waitable_t **objects;
    size_t count;
};

/* These two give the index, plus ABANDONED if they got EOWNERDEAD. */
enum { ABANDONED = 1000 };

static inline int index_or_abandoned(int error, size_t index)
{
    if (error == EOWNERDEAD)
        return ABANDONED + (int)index;
    CHECK_OK(error);
    return (int)index;
}

static inline int wait_for_any(void *pointer)
{
    const struct group *group = pointer;
    size_t index;
    int error = rsync_waitable_waitany(group->objects, group->count, &index);
    return index_or_abandoned(error, index);
}

static inline int wait_for_all(void *pointer)
{
    const struct group *group = pointer;
    size_t index;
    int error = rsync_waitable_waitall(group->objects, group->count, &index);
    return index_or_abandoned(error, index);
}

#define START_ANY(...) start_blocked(wait_for_any, &(struct group){OBJECTS(__VA_ARGS__)})
#define START_ALL(...) start_blocked(wait_for_all, &(struct group){OBJECTS(__VA_ARGS__)})

/* These give the number received or the reply, or else minus the error. */
static inline int receive_number(void *channel)
{
    int number;
    int error = rsync_channel_receive(channel, &number, sizeof number, NULL, NULL);
    return error ? -error : number;
}

static inline int call_with(rsync_channel_t *channel, int number)
{
    int error = rsync_channel_call(channel, &number, sizeof number, &number, sizeof number, NULL);
    return error ? -error : number;
}

static inline int call_with_seven(void *channel)
{
    return call_with(channel, 7);
}

static inline int send_number(rsync_channel_t *channel, int number)
{
    return rsync_channel_send(channel, &number, sizeof number);
}

static inline int send_seven(void *channel)
{
    return send_number(channel, 7);
}

/* With room for one number. */
static inline void *new_number_channel(void)
{
    return new_channel(1, sizeof(int));
}

static inline void *new_full_channel(void)
{
    rsync_channel_t *channel = new_number_channel();
    CHECK_OK(send_number(channel, 0));
    return channel;
}

static inline int shut_channel_down(void *channel)
{
    return rsync_channel_shutdown(channel);
}

static inline rsync_request_t receive_request(rsync_channel_t *channel)
{
    int number;
    rsync_request_t request;
    CHECK_OK(rsync_channel_receive(channel, &number, sizeof number, NULL, &request));
    CHECK_NE(request, 0);
    return request;
}

static inline int reply_with(rsync_channel_t *channel, rsync_request_t request, int number)
{
    return rsync_channel_reply(channel, request, &number, sizeof number);
}

static inline bool is_empty(rsync_channel_t *channel)
{
    int number;
    return rsync_channel_tryreceive(channel, &number, sizeof number, NULL, NULL) == EAGAIN;
}

/* How many objects this process has mapped. */
static inline int mapped_objects(void)
{
    int count = 0;
    for (char *at = read_text("/proc/self/maps"); (at = strstr(at, "rsync-object")); at++)
        count++;
    return count;
}

#endif
