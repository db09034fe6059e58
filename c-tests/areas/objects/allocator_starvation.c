/* A large request among rivals that would never leave enough for it. */
#include "allocators.h"

static void overtake_until_refused(struct client hogs[2])
{
    unsigned overtakes = 0;
    for (; TRY(hogs[(overtakes + 1) % 2], 1) == 0; overtakes++) {
        CHECK_OK(RELEASE(hogs[overtakes % 2], 1));
        CHECK_LT(overtakes, RSYNC_ALLOCATOR_OVERTAKES);
    }
    CHECK_EQ(overtakes, RSYNC_ALLOCATOR_OVERTAKES);
}

TEST(hogs_with_overlapping_holds_overtake_only_so_often)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(2);
    struct client hogs[] = {JOIN(allocator, 1), JOIN(allocator, 1)}, client = JOIN(allocator, 2);
    for (int round = 0; round < 2; round++) {
        CHECK_OK(TRY(hogs[0], 1));
        struct task *waiter = START_REQUEST(client, 2);
        overtake_until_refused(hogs);
        CHECK_ERROR(TRY(JOIN(allocator, 1), 1), EAGAIN);
        CHECK_OK(RELEASE(hogs[0], 1));
        CHECK_OK(finish(waiter));
        CHECK_OK(RELEASE(client, 2));
    }
}

TEST(a_holder_may_go_on_to_its_maximum_past_a_starving_waiter)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(4);
    struct client holder = JOIN(allocator, 3);
    CHECK_OK(TRY(holder, 2));
    CHECK_OK(RELEASE(holder, 2));
    CHECK_OK(TRY(holder, 1));
    struct task *waiter = START_REQUEST(JOIN(allocator, 4), 4);
    overtake_to_the_limit(allocator);
    CHECK_OK(TRY(holder, 1));
    CHECK_OK(TRY(holder, 1));
    CHECK_OK(LEAVE(holder));
    CHECK_OK(finish(waiter));
}

TEST(only_rivals_stand_back)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(2, 1, 3);
    struct client holder = JOIN(allocator, 1, 0, 1), other = JOIN(allocator, 0, 1, 1);
    CHECK_OK(TRY(holder, 1, 0, 0));
    struct task *waiter = START_REQUEST(JOIN(allocator, 2, 0, 1), 2, 0, 1);
    for (unsigned i = 0; i < 2 * RSYNC_ALLOCATOR_OVERTAKES; i++) {
        CHECK_OK(TRY(other, 0, 1, 1));
        CHECK_OK(RELEASE(other, 0, 1, 1));
    }
    /* Once they held anything, these could go on to what the waiter needs. */
    CHECK_ERROR(TRY(JOIN(allocator, 1, 1, 0), 0, 1, 0), EAGAIN);
    CHECK_ERROR(TRY(JOIN(allocator, 0, 1, 2), 0, 1, 0), EAGAIN);
    CHECK_OK(LEAVE(holder));
    CHECK_OK(finish(waiter));
}

static void take_and_release_freely(struct client client, const unsigned *units, size_t kinds)
{
    for (int round = 0; round < 1000; round++) {
        CHECK_OK(rsync_allocator_tryrequest(PARTS(client), units, kinds));
        CHECK_OK(rsync_allocator_release(PARTS(client), units, kinds));
    }
}

TEST(nobody_stands_back_for_what_a_waiter_has_not_asked_for)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(1, 1, 3);
    struct client slow = JOIN(allocator, 1, 0, 0), client = JOIN(allocator, 1, 1, 3);
    CHECK_OK(TRY(slow, 1, 0, 0));
    CHECK_OK(TRY(client, 0, 0, 1));
    struct task *waiter = START_REQUEST(client, 1, 0, 1);
    struct client other = JOIN(allocator, 0, 1, 1);
    take_and_release_freely(other, EACH(0, 1, 1));
    CHECK_OK(TRY(other, 0, 1, 0));
    CHECK_ERROR(TRY(JOIN(allocator, 0, 0, 1), 0, 0, 1), EAGAIN);
    CHECK_OK(LEAVE(slow));
    CHECK_OK(finish(waiter));
}

TEST(the_last_rival_that_can_release_is_not_paused)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(3, 1);
    struct client busy = JOIN(allocator, 2, 0), blocked = JOIN(allocator, 3, 0);
    CHECK_OK(TRY(JOIN(allocator, 0, 1), 0, 1));
    CHECK_OK(TRY(busy, 1, 0));
    CHECK_OK(TRY(blocked, 1, 0));
    struct task *waiter = START_REQUEST(blocked, 2, 0);
    take_and_release_freely(busy, EACH(1, 0));
    CHECK_OK(LEAVE(busy));
    CHECK_OK(finish(waiter));
}

/* Each swaps one kind for the other and back, so it returns every unit but never holds nothing. */
TEST(hogs_that_go_hand_over_hand_are_stopped_without_the_wanted_kind)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(2, 2);
    struct client hogs[] = {JOIN(allocator, 1, 1), JOIN(allocator, 1, 1)};
    CHECK_OK(TRY(hogs[0], 1, 0));
    CHECK_OK(TRY(hogs[1], 1, 0));
    struct task *waiter = START_REQUEST(JOIN(allocator, 2, 0), 2, 0);
    int turn = 1;
    do {
        turn = !turn;
        CHECK_OK(TRY(hogs[turn], 0, 1));
        CHECK_OK(RELEASE(hogs[turn], 1, 0));
    } while (TRY(hogs[turn], 1, 0) == 0 && RELEASE(hogs[turn], 0, 1) == 0);
    CHECK_OK(TRY(hogs[!turn], 0, 1));
    CHECK_OK(RELEASE(hogs[!turn], 1, 0));
    CHECK_OK(finish(waiter));
}

TEST(a_waiter_is_protected_behind_one_that_waits_for_another_kind)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(1, 2);
    struct client slow = JOIN(allocator, 1, 0), holder = JOIN(allocator, 0, 1);
    struct client hog = JOIN(allocator, 0, 1);
    CHECK_OK(TRY(slow, 1, 0));
    CHECK_OK(TRY(holder, 0, 1));
    struct task *first = START_REQUEST(JOIN(allocator, 1, 0), 1, 0);
    struct task *second = START_REQUEST(JOIN(allocator, 0, 2), 0, 2);
    for (unsigned i = 0; i < RSYNC_ALLOCATOR_OVERTAKES; i++) {
        CHECK_OK(TRY(hog, 0, 1));
        CHECK_OK(RELEASE(hog, 0, 1));
    }
    CHECK_ERROR(TRY(hog, 0, 1), EAGAIN);
    CHECK_OK(LEAVE(holder));
    CHECK_OK(finish(second));
    CHECK_OK(LEAVE(slow));
    CHECK_OK(finish(first));
}

/* Each keeps one unit for good, and takes a second before the other gives its second back. */
TEST(hogs_that_never_drop_to_zero_are_stopped_at_their_low_points)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(6);
    struct client hogs[] = {JOIN(allocator, 3), JOIN(allocator, 3)}, client = JOIN(allocator, 4);
    CHECK_OK(TRY(hogs[0], 2));
    CHECK_OK(TRY(hogs[1], 1));
    struct task *waiter = START_REQUEST(client, 4);
    int high = 0;
    for (; TRY(hogs[!high], 1) == 0; high = !high)
        CHECK_OK(RELEASE(hogs[high], 1));
    CHECK(HOLDS(client, 0));
    CHECK_OK(RELEASE(hogs[high], 1));
    CHECK_OK(finish(waiter));
}

static int is_over;

/* Holds for longer than the first pauses last. */
static int hog_slowly(void *pointer)
{
    struct client *client = pointer;
    while (!LOAD(is_over)) {
        sleep_ms(12);
        CHECK_OK(RELEASE(*client, 1));
        CHECK_OK(REQUEST(*client, 1));
    }
    return 0;
}

TEST(pauses_grow_until_slow_hogs_are_all_stopped)
{
    enum { HOGS = 4 };
    rsync_allocator_t *allocator = NEW_ALLOCATOR(2 * HOGS);
    struct client hogs[HOGS], client = JOIN(allocator, HOGS);
    struct task *threads[HOGS];
    for (int i = 0; i < HOGS; i++) {
        hogs[i] = JOIN(allocator, 2);
        CHECK_OK(TRY(hogs[i], 2));
        threads[i] = start_thread(hog_slowly, &hogs[i]);
        sleep_ms(3);
    }
    CHECK_OK(REQUEST(client, HOGS));
    STORE(is_over, 1);
    CHECK_OK(LEAVE(client));
    finish_all(threads, HOGS);
}

/* The waiter could be served if the idle client released, but it never does. */
TEST(pauses_end_so_that_a_holder_can_finish)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(4);
    struct client idle = JOIN(allocator, 2), busy = JOIN(allocator, 2);
    CHECK_OK(TRY(idle, 1));
    CHECK_OK(TRY(busy, 1));
    struct task *waiter = START_REQUEST(JOIN(allocator, 3), 3);
    for (int round = 0; round < 1000; round++) {
        CHECK_OK(REQUEST(busy, 1));
        CHECK_OK(RELEASE(busy, 1));
    }
    CHECK_OK(LEAVE(busy));
    CHECK_OK(finish(waiter));
}

TEST(a_request_that_becomes_safe_during_a_pause_goes_on_after_it)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(4);
    struct client busy = JOIN(allocator, 3), brief = JOIN(allocator, 1);
    CHECK_OK(TRY(JOIN(allocator, 1), 1));
    CHECK_OK(TRY(busy, 2));
    CHECK_OK(RELEASE(busy, 1));
    CHECK_OK(TRY(brief, 1));
    struct task *starving = START_REQUEST(JOIN(allocator, 3), 3);
    struct task *paused = START_REQUEST(busy, 2);
    overtake_to_the_limit(allocator);
    CHECK_OK(LEAVE(brief));
    CHECK_OK(finish(paused));
    CHECK_OK(LEAVE(busy));
    CHECK_OK(finish(starving));
}

static void interrupt_until_gone(struct task *process)
{
    /* A signal between two naps does not end the wait. */
    while (!is_finished(process)) {
        send_signal(process, SIGUSR1);
        sleep_ms(1);
    }
    CHECK_ERROR(finish(process), EINTR);
}

static const struct {
    const char *name;
    void (*end)(struct task *);
} endings[] = {{"killed", kill_process}, {"interrupted", interrupt_until_gone}};

TEST_EACH(nobody_stands_back_for_a_waiter_that_was, endings)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(2);
    CHECK_OK(TRY(JOIN(allocator, 1), 1));
    handle_signal(SIGUSR1, NULL, 0);
    struct task *starving = START_VISITOR(allocator, 2);
    overtake_to_the_limit(allocator);
    struct task *rival = START_REQUEST(JOIN(allocator, 1), 1);
    variant->end(starving);
    CHECK_OK(finish(rival));
}

static void stay_in_handler(int number)
{
    (void)number;
    ADD(signals_handled, 1);
    stay_until_killed();
}

TEST(a_starving_waiter_that_cannot_run_is_passed_over)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(2);
    struct client holder = JOIN(allocator, 1), rival = JOIN(allocator, 1);
    CHECK_OK(TRY(holder, 1));
    struct task *starving = START_REQUEST(JOIN(allocator, 2), 2);
    overtake_to_the_limit(allocator);
    handle_signal(SIGUSR1, stay_in_handler, 0);
    send_signal(starving, SIGUSR1);
    WAIT_UNTIL(LOAD(signals_handled) == 1 && !is_runnable(starving->id));
    CHECK_OK(LEAVE(holder));
    CHECK_OK(TRY(rival, 1));
}

/* Takes its maximum a unit at a time, kinds in a random order. Without the banker these deadlock. */
static int work(void *allocator)
{
    static int used[2], workers;
    uint64_t seed = (uint64_t)ADD(workers, 1);
    for (int round = 0; round < 300; round++) {
        unsigned left[] = {1 + random_below(&seed, 4), 1 + random_below(&seed, 4)};
        int held[] = {(int)left[0], (int)left[1]};
        struct client client = join(allocator, left, 2);
        while (left[0] + left[1] > 0) {
            unsigned kind = left[0] == 0 || (left[1] > 0 && random_below(&seed, 2));
            CHECK_OK(REQUEST(client, !kind, kind));
            left[kind]--;
            ADD(used[kind], 1);
            CHECK_LE(LOAD(used[kind]), 4);
        }
        ADD(used[0], -held[0]);
        ADD(used[1], -held[1]);
        CHECK_OK(LEAVE(client));
    }
    return 0;
}

TEST(a_crowd_finishes, time_limit(120))
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(4, 4);
    run_together(8, AS_THREADS, work, allocator);
    CHECK(HAS_AVAILABLE(allocator, 4, 4));
}
