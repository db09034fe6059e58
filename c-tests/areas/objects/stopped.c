/* A process that is stopped inside a call holds the object's inner lock. Try and timed calls must
 * come back all the same, and leave nothing behind. */
#include "allocators.h"

static void stop_self(int)
{
    raise(SIGSTOP);
}

/* The library copies results and messages under the lock, so a fault on them stops a process just
 * there. */
static void *stopping_memory(void)
{
    handle_signal(SIGSEGV, stop_self, 0);
    return mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

static struct task *start_stopped(int (*body)(void *), void *object)
{
    struct task *process = start_process(body, object);
    siginfo_t change;
    CHECK_SYS(waitid(P_PID, (id_t)process->id, &change, WSTOPPED));
    return process;
}

static int stop_in_get(void *set)
{
    return rsync_semset_get(set, 0, stopping_memory());
}

static int subtract_briefly(void *set)
{
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 300);
    return rsync_semset_clockapply(set, OPS({0, 0, -1}), CLOCK_MONOTONIC, &deadline);
}

TEST(semaphore_set)
{
    rsync_semset_t *set = NEW_SET(0);
    struct task *queued = start_process(subtract_briefly, set);
    WAIT_UNTIL(is_blocked(queued->id) || is_finished(queued));
    struct task *stopped = start_stopped(stop_in_get, set);
    struct task *newcomer = start_process(subtract_briefly, set);
    CHECK_ERROR(rsync_semset_tryapply(set, OPS({0, 0, 1})), EAGAIN);
    CHECK_ERROR(finish(queued), ETIMEDOUT);
    CHECK_ERROR(finish(newcomer), ETIMEDOUT);
    kill_process(stopped);
    CHECK_OK(rsync_semset_apply(set, OPS({0, 0, 1})));
    CHECK_EQ(value_of(set, 0), 1);
}

static int stop_in_join(void *allocator)
{
    return rsync_allocator_join(allocator, stopping_memory(), 1, &(rsync_client_t){0});
}

static int request_briefly(void *client)
{
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 300);
    return rsync_allocator_clockrequest(PARTS(*(struct client *)client), EACH(1), CLOCK_MONOTONIC,
                                        &deadline);
}

TEST(allocator)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(1);
    struct client holder = JOIN(allocator, 1), client = JOIN(allocator, 1);
    CHECK_OK(TRY(holder, 1));
    struct task *queued = start_thread(request_briefly, &client);
    WAIT_UNTIL(is_blocked(queued->id) || is_finished(queued));
    struct task *stopped = start_stopped(stop_in_join, allocator);
    CHECK_ERROR(TRY(holder, 0), EAGAIN);
    CHECK_ERROR(finish(queued), ETIMEDOUT);
    kill_process(stopped);
    CHECK_OK(LEAVE(holder));
    CHECK(HOLDS(client, 0));
    CHECK_OK(TRY(client, 1));
}

static int stop_in_send(void *channel)
{
    return rsync_channel_send(channel, stopping_memory(), sizeof(int));
}

static int receive_briefly(void *channel)
{
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 10);
    return rsync_channel_clockreceive(channel, NULL, 0, NULL, NULL, CLOCK_MONOTONIC, &deadline);
}

TEST(channel)
{
    rsync_channel_t *channel = new_number_channel();
    struct task *stopped = start_stopped(stop_in_send, channel);
    struct task *receiver = start_process(receive_briefly, channel);
    CHECK_ERROR(rsync_channel_trysend(channel, NULL, 0), EAGAIN);
    CHECK_ERROR(finish(receiver), ETIMEDOUT);
    kill_process(stopped);
    CHECK(is_empty(channel));
    CHECK_OK(send_seven(channel));
    CHECK_EQ(receive_number(channel), 7);
}
