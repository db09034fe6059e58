#include "objects.h"

#include <sys/stat.h>

TEST(messages_keep_their_order_and_length)
{
    rsync_channel_t *channel = new_channel(3, 100);
    char sent[100];
    char received[100];
    size_t capacity;
    size_t length;
    CHECK_OK(rsync_channel_size(channel, &capacity, &length));
    CHECK(capacity == 3 && length == 100);
    for (size_t size = 0; size <= 102; size++) {
        memset(sent, (int)size, sizeof sent);
        if (size <= 100)
            CHECK_OK(rsync_channel_trysend(channel, sent, size));
        if (size < 2)
            continue;
        if (size <= 100)
            CHECK_ERROR(rsync_channel_trysend(channel, sent, 1), EAGAIN);
        rsync_request_t request = 1;
        CHECK_OK(rsync_channel_tryreceive(channel, received, sizeof received, &length, &request));
        memset(sent, (int)size - 2, sizeof sent);
        CHECK(length == size - 2 && request == 0 && memcmp(sent, received, length) == 0);
    }
    CHECK(is_empty(channel));
}

TEST(bad_sizes_lose_nothing)
{
    rsync_channel_t *channel;
    char buffer[9] = "12345678";
    size_t length;
    CHECK_ERROR(rsync_channel_create(NULL, 0, 0, 8, &channel), EINVAL);
    CHECK_ERROR(rsync_channel_create(NULL, 0, SIZE_MAX, 8, &channel), EINVAL);
    CHECK_ERROR(rsync_channel_create(NULL, 0, 2000, 1 << 20, &channel), EINVAL);
    CHECK_ERROR(rsync_channel_create(NULL, 0, 1, (1 << 20) + 1, &channel), EINVAL);
    channel = new_channel(1, 8);
    CHECK_ERROR(rsync_channel_send(channel, buffer, 9), EMSGSIZE);
    CHECK_ERROR(rsync_channel_send(channel, buffer, SIZE_MAX), EMSGSIZE);
    CHECK_ERROR(rsync_channel_send(channel, NULL, 1), EINVAL);
    CHECK_ERROR(rsync_channel_call(channel, buffer, 9, NULL, 0, NULL), EMSGSIZE);
    CHECK_OK(rsync_channel_send(channel, "abcdefgh", 8));
    CHECK_ERROR(rsync_channel_receive(channel, NULL, 8, NULL, NULL), EINVAL);
    CHECK_ERROR(rsync_channel_receive(channel, buffer, 7, &length, NULL), EMSGSIZE);
    CHECK_EQ(length, 8);
    CHECK_OK(rsync_channel_receive(channel, buffer, 8, NULL, NULL));
    CHECK_STR(buffer, "abcdefgh");
}

TEST(the_largest_message_and_reply)
{
    static char buffer[RSYNC_CHANNEL_MAX_MESSAGE_SIZE];
    rsync_channel_t *channel = new_channel(1, sizeof buffer);
    size_t length;
    if (fork() == 0) {
        rsync_request_t request;
        CHECK_OK(rsync_channel_receive(channel, buffer, sizeof buffer, &length, &request));
        buffer[length - 1]++;
        _exit(rsync_channel_reply(channel, request, buffer, length));
    }
    buffer[sizeof buffer - 1] = 41;
    CHECK_OK(rsync_channel_call(channel, buffer, sizeof buffer, buffer, sizeof buffer, &length));
    CHECK(length == sizeof buffer && buffer[length - 1] == 42);
}

TEST(deadlines)
{
    rsync_channel_t *channel = new_channel(1, 0);
    struct timespec deadline = in_ms(CLOCK_REALTIME, 20);
    CHECK_ERROR(rsync_channel_clockreceive(channel, NULL, 0, NULL, NULL, CLOCK_REALTIME, &deadline),
                ETIMEDOUT);
    CHECK(has_passed(CLOCK_REALTIME, deadline));
    CHECK_OK(rsync_channel_clocksend(channel, NULL, 0, CLOCK_REALTIME, &deadline));
    deadline = in_ms(CLOCK_MONOTONIC, 20);
    CHECK_ERROR(rsync_channel_clocksend(channel, NULL, 0, CLOCK_MONOTONIC, &deadline), ETIMEDOUT);
    CHECK(has_passed(CLOCK_MONOTONIC, deadline));
}

TEST(killed_and_suspended_sleepers_take_nothing)
{
    rsync_channel_t *channel = new_number_channel();
    kill_process(start_blocked(receive_number, channel));
    suspend(start_blocked(receive_number, channel));
    struct task *receiver = start_blocked(receive_number, channel);
    CHECK_OK(send_number(channel, 1));
    CHECK_EQ(finish(receiver), 1);

    CHECK_OK(send_number(channel, 2));
    kill_process(start_blocked(send_seven, channel));
    struct task *sender = start_blocked(send_seven, channel);
    CHECK_EQ(receive_number(channel), 2);
    CHECK_OK(finish(sender));
    CHECK_EQ(receive_number(channel), 7);
    CHECK(is_empty(channel));
}

TEST(shutdown_wakes_receivers)
{
    rsync_channel_t *channel = new_number_channel();
    struct task *first = start_blocked(receive_number, channel);
    struct task *second = start_blocked(receive_number, channel);
    CHECK_OK(rsync_channel_shutdown(channel));
    CHECK_OK(rsync_channel_shutdown(channel));
    CHECK_EQ(finish(first), -EPIPE);
    CHECK_EQ(finish(second), -EPIPE);
}

TEST(shutdown_refuses_senders_and_keeps_what_was_accepted)
{
    rsync_channel_t *channel = new_channel(2, sizeof(int));
    struct task *served = start_blocked(call_with_seven, channel);
    rsync_request_t request = receive_request(channel);
    struct task *queued = start_blocked(call_with_seven, channel);
    CHECK_OK(send_number(channel, 1));
    struct task *sender = start_blocked(send_seven, channel);
    CHECK_OK(rsync_channel_shutdown(channel));
    CHECK_ERROR(finish(sender), EPIPE);
    CHECK_EQ(finish(queued), -EPIPE);
    CHECK_EQ(receive_number(channel), 1);
    CHECK_EQ(receive_number(channel), -EPIPE);
    CHECK_ERROR(send_seven(channel), EPIPE);
    CHECK_OK(reply_with(channel, request, 8));
    CHECK_EQ(finish(served), 8);
}

static rsync_request_t foreign_request;

static int reply_to_foreign_request(void *channel)
{
    return reply_with(channel, foreign_request, 0);
}

TEST(replies_go_to_their_own_callers_in_any_order)
{
    rsync_channel_t *channel = new_number_channel();
    struct task *first = start_blocked(call_with_seven, channel);
    rsync_request_t first_request = receive_request(channel);
    struct task *second = start_blocked(call_with_seven, channel);
    foreign_request = receive_request(channel);
    CHECK_ERROR(in_thread(reply_to_foreign_request, channel), EPERM);
    CHECK_ERROR(reply_with(channel, 0, 0), EINVAL);
    CHECK_ERROR(reply_with(channel, first_request + 1, 0), EPERM);
    CHECK_OK(reply_with(channel, foreign_request, 2));
    CHECK_EQ(finish(second), 2);

    struct task *third = start_blocked(call_with_seven, channel);
    rsync_request_t third_request = receive_request(channel);
    CHECK_ERROR(reply_to_foreign_request(channel), EPERM);
    CHECK_OK(reply_with(channel, first_request, 1));
    CHECK_OK(reply_with(channel, third_request, 3));
    CHECK_EQ(finish(first), 1);
    CHECK_EQ(finish(third), 3);
}

/* Reading a hole in the file takes memory, or raises SIGBUS if there is none. */
TEST(a_reply_to_a_made_up_request_reads_no_hole)
{
    const char *name = object_name("channel");
    const char *path = formatted("/dev/shm/rsync.channel.%s", name + 1);
    rsync_channel_t *channel;
    struct stat before;
    struct stat after;
    CHECK_OK(rsync_channel_create(name, 0600, 1, sizeof(int), &channel));
    CHECK_SYS(stat(path, &before));
    for (rsync_request_t call = 0; call < 1024; call++)
        CHECK_ERROR(reply_with(channel, 1 << 12 | call << 2, 0), EPERM);
    CHECK_SYS(stat(path, &after));
    CHECK_EQ(after.st_blocks, before.st_blocks);
}

TEST(a_reply_that_does_not_fit_is_reported_to_both)
{
    rsync_channel_t *channel = new_channel(1, 8);
    struct task *caller = start_blocked(call_with_seven, channel);
    CHECK_ERROR(rsync_channel_reply(channel, receive_request(channel), "12345", 5), EMSGSIZE);
    CHECK_EQ(finish(caller), -EMSGSIZE);
}

TEST(a_plain_receiver_acknowledges_a_request)
{
    rsync_channel_t *channel = new_number_channel();
    struct task *receiver = start_blocked(receive_number, channel);
    size_t length = 1;
    CHECK_OK(rsync_channel_call(channel, &(int){5}, sizeof(int), NULL, 0, &length));
    CHECK_EQ(length, 0);
    CHECK_EQ(finish(receiver), 5);
}

static int receive_and_end(void *channel)
{
    receive_request(channel);
    return 0;
}

TEST(a_server_that_ends_or_closes_fails_its_caller)
{
    rsync_channel_t *channel = new_number_channel();
    struct task *caller = start_blocked(call_with_seven, channel);
    CHECK_OK(in_process(receive_and_end, channel));
    CHECK_EQ(finish(caller), -EOWNERDEAD);

    caller = start_blocked(call_with_seven, channel);
    CHECK_OK(in_thread(receive_and_end, channel));
    CHECK_EQ(finish(caller), -EOWNERDEAD);

    caller = start_blocked(call_with_seven, channel);
    receive_request(channel);
    CHECK_OK(rsync_channel_close(channel));
    CHECK_EQ(finish(caller), -EOWNERDEAD);
    CHECK_EQ(mapped_objects(), 0);
}

TEST(a_caller_that_has_gone_is_not_served)
{
    rsync_channel_t *channel = new_channel(2, sizeof(int));
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 10);
    CHECK_ERROR(rsync_channel_clockcall(channel, NULL, 0, NULL, 0, NULL, CLOCK_MONOTONIC, &deadline),
                ETIMEDOUT);
    kill_process(start_blocked(call_with_seven, channel));
    CHECK(is_empty(channel));

    struct task *caller = start_blocked(call_with_seven, channel);
    rsync_request_t request = receive_request(channel);
    kill_process(caller);
    caller = start_blocked(call_with_seven, channel);
    CHECK_ERROR(reply_with(channel, request, 1), EPIPE);
    CHECK_OK(reply_with(channel, receive_request(channel), 2));
    CHECK_EQ(finish(caller), 2);
}

enum { CLIENTS = 3, MESSAGES = 3000 };

static int *clients_started;

/* Plain messages count towards the total. A request is answered with its successor. */
static int serve_and_total(void *channel)
{
    int total = 0;
    int number;
    rsync_request_t request;
    while (rsync_channel_receive(channel, &number, sizeof number, NULL, &request) == 0) {
        int error = request ? reply_with(channel, request, number + 1) : 0;
        CHECK(error == 0 || error == EPIPE);
        total += request ? 0 : number;
    }
    return total;
}

static int send_and_call(void *channel)
{
    uint64_t seed = (uint64_t)ADD(*clients_started, 1);
    for (int i = 0; i < MESSAGES; i++) {
        int question = (int)random_below(&seed, 1000000);
        int answer;
        CHECK_OK(send_number(channel, i));
        CHECK_EQ(call_with(channel, question + 5), question + 6);
        struct timespec deadline = in_us(CLOCK_MONOTONIC, random_below(&seed, 20));
        int error = rsync_channel_clockcall(channel, &question, sizeof question, &answer,
                                            sizeof answer, NULL, CLOCK_MONOTONIC, &deadline);
        CHECK(error == ETIMEDOUT || (error == 0 && answer == question + 1));
    }
    return 0;
}

TEST_EACH(several_clients_and_servers, spin_settings, with_options(variant->name))
{
    rsync_channel_t *channel = new_channel(2, sizeof(int));
    clients_started = SHARED(int);
    struct task *clients[CLIENTS];
    start_all(clients, CLIENTS, AS_PROCESSES, send_and_call, channel);
    struct task *process = start_process(serve_and_total, channel);
    struct task *thread = start_thread(serve_and_total, channel);
    finish_all(clients, CLIENTS);
    CHECK_OK(rsync_channel_shutdown(channel));
    CHECK_EQ(finish(process) + finish(thread), CLIENTS * MESSAGES * (MESSAGES - 1) / 2);
}
