/* Busy processes are killed at random moments. The others must go on, and nothing may be torn.
 * KILLS sets how many there are in each case. */
#include "allocators.h"

enum { WORKERS = 3 };

static long *progress;

static void kill_at_random(int (*body)(void *), void *argument)
{
    int kills = setting_or("KILLS", 400);
    uint64_t seed = 7;
    struct task *workers[WORKERS];
    progress = SHARED(long);
    start_all(workers, WORKERS, AS_PROCESSES, body, argument);
    for (int round = 0; round < kills; round++) {
        unsigned victim = random_below(&seed, WORKERS);
        sleep_us(random_below(&seed, 300));
        kill_process(workers[victim]);
        /* The survivors have to manage before a newcomer can stir them. */
        long before = LOAD(*progress);
        WAIT_UNTIL(LOAD(*progress) > before + 4);
        workers[victim] = start_process(body, argument);
    }
    for (int i = 0; i < WORKERS; i++)
        kill_process(workers[i]);
}

/* Semaphore 0 is a lock. Units move between 1 and 2, whose sum stays 10. */
static int move_units(void *set)
{
    for (;;) {
        unsigned values[3];
        CHECK_OK(rsync_semset_apply(set, OPS({0, UNDO, -1})));
        CHECK_OK(rsync_semset_getall(set, values, 3));
        CHECK(values[0] == 0 && values[1] + values[2] == 10);
        uint16_t from = values[1] ? 1 : 2;
        CHECK_OK(rsync_semset_apply(set, OPS({from, 0, -1}, {0, UNDO, 1}, {3 - from, 0, 1})));
        ADD(*progress, 1);
    }
    return 0;
}

TEST(semaphore_set, time_limit(300))
{
    rsync_semset_t *set = NEW_SET(1, 10, 0);
    kill_at_random(move_units, set);
    CHECK_EQ(value_of(set, 0), 1);
    CHECK_EQ(value_of(set, 1) + value_of(set, 2), 10);
}

/* The second unit of each kind is safe for only one worker at a time. */
static int take_units_in_steps(void *allocator)
{
    for (;;) {
        unsigned available[2], held[2];
        struct client client = JOIN(allocator, 2, 2);
        CHECK_OK(REQUEST(client, 1, 1));
        CHECK_OK(REQUEST(client, 1, 1));
        CHECK_OK(rsync_allocator_query(PARTS(client), NULL, available, held, 2));
        CHECK(held[0] == 2 && held[1] == 2 && available[0] == available[1] && available[0] <= 1);
        CHECK_OK(RELEASE(client, 1, 1));
        CHECK_OK(LEAVE(client));
        ADD(*progress, 1);
    }
    return 0;
}

TEST(allocator, time_limit(300))
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(3, 3);
    kill_at_random(take_units_in_steps, allocator);
    CHECK(HAS_AVAILABLE(allocator, 3, 3));
}

struct guarded {
    rsync_waitable_t *mutexes[2];
    int user[2];
};

/* A mutex may be found in use only by a caller that was told of a death. */
static void use(struct guarded *guarded, size_t index, int error)
{
    CHECK(error == EOWNERDEAD || (error == 0 && LOAD(guarded->user[index]) == 0));
    STORE(guarded->user[index], getpid());
    ADD(*progress, 1);
    CHECK_EQ(LOAD(guarded->user[index]), getpid());
    STORE(guarded->user[index], 0);
    CHECK_OK(rsync_waitable_unlock(guarded->mutexes[index]));
}

static int use_mutexes(void *pointer)
{
    struct guarded *guarded = pointer;
    for (;;) {
        size_t index;
        use(guarded, 0, rsync_waitable_wait(guarded->mutexes[0]));
        int error = rsync_waitable_waitany(guarded->mutexes, 2, &index);
        use(guarded, index, error);
        error = rsync_waitable_waitall(guarded->mutexes, 2, NULL);
        use(guarded, 0, error);
        use(guarded, 1, error);
    }
    return 0;
}

TEST(mutexes, time_limit(300))
{
    struct guarded *guarded = SHARED(struct guarded);
    *guarded = (struct guarded){.mutexes = {new_mutex(0), new_mutex(0)}};
    kill_at_random(use_mutexes, guarded);
    int error = rsync_waitable_trywaitall(guarded->mutexes, 2, NULL);
    CHECK(error == 0 || error == EOWNERDEAD);
}

/* Long enough for a kill to land inside a copy. Every byte equals the first. */
enum { MESSAGE_SIZE = 16384 };

static void check_whole(const char *message, size_t length)
{
    CHECK(length == MESSAGE_SIZE && memcmp(message, message + 1, length - 1) == 0);
}

static int serve(void *channel)
{
    for (;;) {
        char message[MESSAGE_SIZE];
        size_t length;
        rsync_request_t request;
        CHECK_OK(rsync_channel_receive(channel, message, sizeof message, &length, &request));
        check_whole(message, length);
        int error = request ? rsync_channel_reply(channel, request, message, length) : 0;
        CHECK(error == 0 || error == EPIPE);
    }
    return 0;
}

static int serve_and_call(void *channel)
{
    start_thread(serve, channel);
    for (char mark = (char)getpid();; mark++) {
        char message[MESSAGE_SIZE];
        char reply[MESSAGE_SIZE];
        size_t length;
        memset(message, mark, sizeof message);
        CHECK_OK(rsync_channel_send(channel, message, sizeof message));
        int error =
            rsync_channel_call(channel, message, sizeof message, reply, sizeof reply, &length);
        if (error != EOWNERDEAD) {
            CHECK_OK(error);
            check_whole(reply, length);
            CHECK_EQ(reply[0], mark);
        }
        ADD(*progress, 1);
    }
    return 0;
}

TEST(channel, time_limit(300))
{
    rsync_channel_t *channel = new_channel(2, MESSAGE_SIZE);
    kill_at_random(serve_and_call, channel);
}
