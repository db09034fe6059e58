/* The order in which the table serves waiters. */
#include "records.h"

static struct holder *enqueue(int type, off_t start, off_t length, int position)
{
    struct holder *waiter = start_taker(wait_lock, type, start, length);
    wait_until_queued(waiter->task, position);
    return waiter;
}

TEST(writers_are_served_in_order_of_arrival, ON_TABLE)
{
    struct holder *queue[9] = {start_holder(try_lock, F_WRLCK, 0, 1)};
    for (int position = 1; position < 9; position++)
        queue[position] = enqueue(F_WRLCK, 0, position, position);
    for (int position = 0; position < 9; position++) {
        WAIT_UNTIL(LOAD(queue[position]->holds));
        release(queue[position]);
    }
}

TEST(readers_behind_a_writer_wait_and_then_go_together, ON_TABLE)
{
    struct holder *first = start_holder(try_lock, F_RDLCK, 0, 1);
    struct holder *writer = enqueue(F_WRLCK, 0, 1, 1);
    struct holder *readers[] = {enqueue(F_RDLCK, 0, 1, 2), enqueue(F_RDLCK, 0, 1, 3)};
    release(first);
    WAIT_UNTIL(LOAD(writer->holds));
    release(writer);
    WAIT_UNTIL(LOAD(readers[0]->holds) && LOAD(readers[1]->holds));
}

TEST(a_holder_that_relocks_at_once_goes_behind, ON_TABLE)
{
    int fd = open_locked(F_WRLCK, 0, 1);
    struct holder *waiter = enqueue(F_WRLCK, 0, 1, 1);
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    CHECK_ERROR(try_lock(fd, F_WRLCK, 0, 1), EAGAIN);
    WAIT_UNTIL(LOAD(waiter->holds));
}

static int relock_for_ever(void *count)
{
    int fd = open_file();
    for (;;) {
        CHECK_OK(wait_lock(fd, F_WRLCK, 0, 1));
        ADD(*(int *)count, 1);
        CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    }
    return 0;
}

TEST(owners_that_relock_at_once_take_turns_with_everybody, ON_TABLE)
{
    int *counts = shared_memory(4 * sizeof(int));
    for (int rival = 0; rival < 4; rival++)
        start_process(relock_for_ever, &counts[rival]);
    for (int rival = 0; rival < 4; rival++)
        WAIT_UNTIL(LOAD(counts[rival]) > 2000);
    int fd = open_file();
    for (int round = 0; round < 20; round++) {
        int before = LOAD(counts[round % 4]);
        WAIT_UNTIL(LOAD(counts[round % 4]) != before);
        CHECK_OK(wait_lock(fd, F_WRLCK, 0, 1));
        CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    }
}

TEST_EACH(a_holder_and_a_try_pass_a_blocked_waiter, engines, ON_EACH_ENGINE)
{
    int fd = open_locked(F_RDLCK, 0, 1);
    enqueue(F_WRLCK, 0, 10, 1);
    CHECK_OK(OTHER_TRIES(F_RDLCK, 0, 10));
    for (int round = 0; round < 100; round++)
        CHECK_OK(wait_lock(fd, round % 2 ? F_RDLCK : F_WRLCK, 0, 5));
}

/* The holder waits for readers that queue behind its own waiters. A second for each of those
 * would pass the time limit. */
TEST_EACH(the_order_yields_to_a_dependency_it_cannot_see, engines, ON_EACH_ENGINE)
{
    struct holder *holder = start_holder(try_lock, F_RDLCK, 0, 1);
    struct holder *writer = enqueue(F_WRLCK, 0, 1, 1);
    for (int position = 2; position <= 40; position++)
        STORE(enqueue(F_WRLCK, 0, 1, position)->told, UNLOCK_AND_END);
    for (int reader = 0; reader < 50; reader++)
        CHECK_OK(in_process(wait_request, REQUEST(F_RDLCK, 0, 1)));
    release(holder);
    WAIT_UNTIL(LOAD(writer->holds));
}

static int hold_file_and_want_second(void *)
{
    CHECK_OK(try_lock(open_file(), F_RDLCK, 0, 1));
    return wait_lock(open_named("second", O_RDWR), F_WRLCK, 0, 1);
}

/* Were each round to last until the writer's right of way ran out, they would pass the time limit. */
TEST_EACH(the_order_yields_promptly_to_a_dependency_it_can_see, engines, ON_EACH_ENGINE)
{
    int fd = open_file();
    int second = open_named("second", O_RDWR);
    for (int round = 0; round < 35; round++) {
        CHECK_OK(try_lock(second, F_WRLCK, 0, 1));
        struct task *reader = start_process(hold_file_and_want_second, NULL);
        WAIT_UNTIL(*locks_seen_through(fd) != '\0');
        struct task *writer = start_queued(1, wait_request, REQUEST(F_WRLCK, 0, 1));
        CHECK_OK(wait_lock(fd, F_RDLCK, 0, 1));
        CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
        CHECK_OK(try_lock(second, F_UNLCK, 0, 1));
        CHECK_OK(finish(reader));
        CHECK_OK(finish(writer));
    }
}

TEST_EACH(a_stopped_or_killed_waiter_holds_nobody_up, engines, ON_EACH_ENGINE)
{
    struct holder *holder = start_holder(try_lock, F_WRLCK, 0, 1);
    struct holder *killed = enqueue(F_WRLCK, 0, 1, 1);
    struct holder *stopped = enqueue(F_WRLCK, 0, 1, 2);
    struct holder *last = enqueue(F_WRLCK, 0, 1, 3);
    kill_process(killed->task);
    stop_process(stopped->task);
    release(holder);
    WAIT_UNTIL(LOAD(last->holds));
    CHECK_SYS(kill(stopped->task->id, SIGCONT));
    release(last);
    WAIT_UNTIL(LOAD(stopped->holds));
}

struct relay {
    int readers;
    int timeout_ms;
    bool keeps_a_byte;
};

/* Lets go only once another reader holds the range too, or has been kept out for a while. */
static int read_in_relay(void *argument)
{
    struct relay *relay = argument;
    int fd = open_file();
    if (relay->keeps_a_byte)
        CHECK_OK(try_lock(fd, F_RDLCK, 100, 1));
    for (;;) {
        CHECK_OK(wait_lock(fd, F_RDLCK, 0, 1));
        int mine = ADD(relay->readers, 1);
        for (int64_t since = now_ns(); LOAD(relay->readers) == mine && ms_since(since) < relay->timeout_ms;)
            sleep_ms(1);
        CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    }
    return 0;
}

static void check_that_a_writer_gets_in(bool readers_keep_a_byte)
{
    struct relay *relay = SHARED(struct relay);
    *relay = (struct relay){.timeout_ms = 150, .keeps_a_byte = readers_keep_a_byte};
    start_process(read_in_relay, relay);
    start_process(read_in_relay, relay);
    WAIT_UNTIL(LOAD(relay->readers) > 10);
    CHECK_OK(wait_lock(open_file(), F_WRLCK, 0, 1));
}

TEST(overlapping_readers_do_not_starve_a_writer, ON_TABLE)
{
    check_that_a_writer_gets_in(false);
}

TEST(nor_do_readers_that_outlast_its_right_of_way, ON_TABLE)
{
    check_that_a_writer_gets_in(true);
}

enum { LEGS = 60 };

/* Lets go only once the other reader holds the range too, however long that takes. */
static int pass_the_baton(void *argument)
{
    int *leg = argument;
    int fd = open_file();
    for (int mine = 0; mine < LEGS;) {
        CHECK_OK(wait_lock(fd, F_RDLCK, 0, 1));
        mine = ADD(*leg, 1);
        while (mine < LEGS && LOAD(*leg) == mine)
            sleep_ms(1);
        CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    }
    return 0;
}

TEST_EACH(readers_that_need_each_other_finish_beside_a_waiting_writer, engines, ON_EACH_ENGINE)
{
    int *leg = SHARED(int);
    struct task *first = start_process(pass_the_baton, leg);
    WAIT_UNTIL(LOAD(*leg) == 1);
    struct holder *writer = enqueue(F_WRLCK, 0, 1, 1);
    STORE(writer->told, UNLOCK_AND_END);
    struct task *second = start_process(pass_the_baton, leg);
    CHECK_OK(finish(first));
    CHECK_OK(finish(second));
    release(writer);
}
