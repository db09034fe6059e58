/* A thread closes a handle as soon as it has seen another thread's call on it take effect. That
 * call may not have returned yet, and must not touch the memory once it is gone. */
#include "allocators.h"
#include "stepping.h"

struct scene {
    const char *name;
    void *(*create)(void);
    int (*act)(void *object);
    /* Waits for the effect, and closes the handle. */
    int (*close_after)(void *object);
    long stride;
};

static int close_after_message(void *channel)
{
    CHECK_EQ(receive_number(channel), 7);
    return rsync_channel_close(channel);
}

static int close_after_room(void *channel)
{
    CHECK_OK(send_seven(channel));
    return rsync_channel_close(channel);
}

static int close_after_shutdown(void *channel)
{
    CHECK_ERROR(send_seven(channel), EPIPE);
    return rsync_channel_close(channel);
}

static void *create_event(void)
{
    return new_event(0);
}

static int close_after_event(void *event)
{
    CHECK_OK(rsync_waitable_wait(event));
    return rsync_waitable_close(event);
}

static void *create_set(void)
{
    return NEW_SET(0);
}

static int add_one(void *set)
{
    return rsync_semset_apply(set, OPS({0, 0, 1}));
}

static int close_after_unit(void *set)
{
    CHECK_OK(rsync_semset_apply(set, OPS({0, 0, -1})));
    return rsync_semset_close(set);
}

static struct client holder, taker;

static void *create_allocator(void)
{
    holder = JOIN(NEW_ALLOCATOR(1), 1);
    taker = JOIN(holder.allocator, 1);
    CHECK_OK(TRY(holder, 1));
    return holder.allocator;
}

static int release_unit(void *allocator)
{
    return rsync_allocator_release(allocator, holder.id, EACH(1));
}

static int close_after_grant(void *allocator)
{
    CHECK_OK(REQUEST(taker, 1));
    return rsync_allocator_close(allocator);
}

static const struct scene scenes[] = {
    {"send", new_number_channel, send_seven, close_after_message, 3},
    {"receive", new_full_channel, receive_number, close_after_room, 3},
    {"shutdown", new_full_channel, shut_channel_down, close_after_shutdown, 3},
    {"set", create_event, set_event, close_after_event, 7},
    {"apply", create_set, add_one, close_after_unit, 7},
    {"release", create_allocator, release_unit, close_after_grant, 23},
};

static const struct scene *scene;
static void *object;
static struct task *closer;
static long instructions_left;

static void start_closer_when_due(void)
{
    if (--instructions_left >= 0)
        return;
    stop_stepping();
    closer = start_thread(scene->close_after, object);
    WAIT_UNTIL(is_finished(closer) || is_blocked(closer->id));
}

TEST_EACH(closed_during, scenes, with_options("spin=off"))
{
    scene = variant;
    long instructions = 0;
    for (bool is_over = false; !is_over; instructions += scene->stride) {
        object = scene->create();
        closer = NULL;
        instructions_left = instructions;
        start_stepping(start_closer_when_due);
        int error = scene->act(object);
        stop_stepping();
        CHECK_OK(error);
        is_over = LOAD(closer) == NULL;
        CHECK_OK(is_over ? scene->close_after(object) : finish(closer));
    }
    CHECK_GE(instructions, 50);
    CHECK_OK(rsync_waitable_close(new_event(0)));
    CHECK_EQ(mapped_objects(), 0);
}

/* Keeps a thread inside its call until after the close. */
static struct task *start_delayed(int (*body)(void *), void *argument)
{
    struct task *thread = blocked(start_thread(body, argument));
    suspend_thread(thread, 0);
    return thread;
}

TEST(a_server_closes_before_its_caller_has_the_reply)
{
    rsync_channel_t *channel = new_number_channel();
    struct task *caller = start_delayed(call_with_seven, channel);
    CHECK_OK(reply_with(channel, receive_request(channel), 8));
    CHECK_OK(rsync_channel_close(channel));
    resume_threads();
    CHECK_EQ(finish(caller), 8);
}

TEST(a_set_is_removed_and_closed_before_its_waiter_wakes)
{
    rsync_semset_t *set = create_set();
    struct set_call call = {set, OPS({0, 0, -1})};
    struct task *waiter = start_delayed(apply_list, &call);
    CHECK_OK(rsync_semset_remove(set));
    CHECK_OK(rsync_semset_close(set));
    resume_threads();
    CHECK_ERROR(finish(waiter), EIDRM);
    CHECK_OK(rsync_semset_close(create_set()));
    CHECK_EQ(mapped_objects(), 0);
}
