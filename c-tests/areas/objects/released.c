/* Every format of the toolkit, used at once by this library and by the last release. Each side
 * creates the object in one of the cases. */
#include "objects.h"

#include <dlfcn.h>

enum { TURNS = 300 };

static struct stage {
    rsync_lock_t locks[RSYNC_LOCK_FCFS];
    rsync_monitor_t monitors[2];
    int is_ready;
    int inside;
    int turn;
    int is_served;
} *stage;

static rsync_semset_t *set;
static rsync_waitable_t *mutex;
static rsync_waitable_t *semaphore;
static rsync_channel_t *channel;

static void create_all(void)
{
    CHECK_OK(rsync_semset_create(object_name("set"), 0600, 2, (unsigned[]){1, 0}, &set));
    CHECK_OK(rsync_waitable_create_mutex(object_name("mutex"), 0600, 0, &mutex));
    CHECK_OK(rsync_waitable_create_semaphore(object_name("semaphore"), 0600, 1, 1, &semaphore));
    CHECK_OK(rsync_channel_create(object_name("channel"), 0600, 2, sizeof(int), &channel));
    for (int i = 0; i < RSYNC_LOCK_FCFS; i++)
        CHECK_OK(rsync_lock_init(&stage->locks[i], PTHREAD_PROCESS_SHARED, i + 1, 2));
    for (int i = 0; i < 2; i++)
        CHECK_OK(rsync_monitor_init(&stage->monitors[i], PTHREAD_PROCESS_SHARED, i + 1));
    CHECK(sem_open(object_name("named"), O_CREAT | O_EXCL, 0600, 0) != SEM_FAILED);
    STORE(stage->is_ready, 1);
}

static void open_all(void)
{
    WAIT_UNTIL(LOAD(stage->is_ready));
    CHECK_OK(rsync_semset_open(object_name("set"), &set));
    CHECK_OK(rsync_waitable_open(object_name("mutex"), &mutex));
    CHECK_OK(rsync_waitable_open(object_name("semaphore"), &semaphore));
    CHECK_OK(rsync_channel_open(object_name("channel"), &channel));
}

static void be_alone(void)
{
    CHECK_EQ(ADD(stage->inside, 1), 1);
    sleep_us(1);
    ADD(stage->inside, -1);
}

/* Neither side gets past this before the other has come. */
static void meet(int side)
{
    sem_t *named = sem_open(object_name("named"), 0);
    CHECK(named != SEM_FAILED);
    if (side == 0) {
        CHECK_EQ(call_with(channel, 7), 8);
        CHECK_SYS(sem_post(named));
    } else {
        CHECK_OK(reply_with(channel, receive_request(channel), 8));
        CHECK_SYS(sem_wait(named));
    }
}

static void share_sets_and_waitables(int side)
{
    for (int turn = 0; turn < TURNS; turn++) {
        CHECK_OK(rsync_semset_apply(set, OPS({0, UNDO, -1}, {1, 0, 1})));
        be_alone();
        CHECK_OK(rsync_semset_apply(set, OPS({0, UNDO, 1})));
    }
    meet(side);
    CHECK_EQ(value_of(set, 1), 2 * TURNS);
    for (int turn = 0; turn < TURNS; turn++) {
        bool wants_both = turn % 3 != side;
        CHECK_OK(wants_both ? wait_for_all(&(struct group){OBJECTS(mutex, semaphore)})
                            : wait_for(mutex));
        be_alone();
        CHECK_OK(rsync_waitable_unlock(mutex));
        CHECK_OK(wants_both ? rsync_waitable_release(semaphore, 1, NULL) : 0);
    }
}

static void share_locks_and_monitors(int side)
{
    for (int i = 0; i < RSYNC_LOCK_FCFS; i++) {
        meet(side);
        for (int turn = 0; turn < TURNS / 10; turn++) {
            CHECK_OK(rsync_lock_acquire(&stage->locks[i], side));
            be_alone();
            CHECK_OK(rsync_lock_release(&stage->locks[i], side));
        }
    }
    for (int i = 0; i < 2; i++) {
        rsync_monitor_t *monitor = &stage->monitors[i];
        meet(side);
        CHECK_OK(rsync_monitor_enter(monitor));
        for (int turn = 0; turn < TURNS / 3; turn++) {
            while (stage->turn != side)
                CHECK_OK(rsync_monitor_wait(monitor, side, 0));
            stage->turn = !side;
            CHECK_OK(rsync_monitor_signal(monitor, !side));
        }
        CHECK_OK(rsync_monitor_leave(monitor));
    }
}

/* Side 0 creates. */
static void play(int side)
{
    stage = named_memory("stage", sizeof *stage);
    (side == 0 ? create_all : open_all)();
    meet(side);
    share_sets_and_waitables(side);
    share_locks_and_monitors(side);
    for (int number = 0; number < TURNS; number++) {
        if (side == 0)
            CHECK_OK(send_number(channel, number));
        else
            CHECK_EQ(receive_number(channel), number);
    }
}

static void prove_release(void)
{
    Dl_info found;
    CHECK(dladdr(dlsym(RTLD_DEFAULT, "rsync_semset_open"), &found));
    CHECK_STR(realpath(found.dli_fname, NULL), released_path());
}

ROLE(player)
{
    prove_release();
    play(atoi(argument));
    return 0;
}

static const struct {
    const char *name;
    int our_side;
} creators[] = {{"this_library", 0}, {"the_release", 1}};

TEST_EACH(created_by, creators)
{
    struct task *peer = start_role("player", variant->our_side ? "0" : "1", RELEASED);
    play(variant->our_side);
    CHECK_EQ(finish(peer), 0);
    CHECK_EQ(drain(semaphore), 1);
}

ROLE(store_and_stay)
{
    rsync_waitable_t *event;
    rsync_waitable_t *timer;
    prove_release();
    stage = named_memory("stage", sizeof *stage);
    create_all();
    CHECK_OK(rsync_waitable_create_event(object_name("event"), 0600, SIGNALLED, &event));
    CHECK_OK(rsync_waitable_create_timer(object_name("timer"), 0600, 0, &timer));
    CHECK_OK(rsync_waitable_arm(timer, &(struct timespec){0, 1}, &(struct timespec){0, NS_PER_MS}));
    CHECK_OK(rsync_semset_apply(set, OPS({0, UNDO, -1}, {1, 0, 5})));
    CHECK_OK(wait_for_all(&(struct group){OBJECTS(mutex, semaphore)}));
    CHECK_OK(send_number(channel, 7));
    STORE(stage->turn, 1);
    return wait_for(semaphore);
}

/* It leaves an undo, an owned mutex, a message and its place in a queue. */
TEST(what_a_killed_process_of_the_release_stored_is_served)
{
    rsync_waitable_t *event;
    rsync_waitable_t *timer;
    stage = named_memory("stage", sizeof *stage);
    struct task *creator = start_role("store_and_stay", NULL, RELEASED);
    WAIT_UNTIL(LOAD(stage->turn));
    wait_until_blocked(creator);
    kill_process(creator);
    open_all();
    CHECK_OK(rsync_waitable_open(object_name("event"), &event));
    CHECK_OK(rsync_waitable_open(object_name("timer"), &timer));
    CHECK_EQ(value_of(set, 0), 1);
    CHECK_EQ(value_of(set, 1), 5);
    CHECK_EQ(receive_number(channel), 7);
    CHECK_OK(rsync_waitable_release(semaphore, 1, NULL));
    CHECK_EQ(wait_for_all(&(struct group){OBJECTS(event, timer, mutex, semaphore)}), ABANDONED + 2);
    CHECK_ERROR(try_for(event), EAGAIN);
    CHECK_OK(wait_for(timer));
}

ROLE(hog)
{
    prove_release();
    stage = named_memory("stage", sizeof *stage);
    open_all();
    bool has_mutex = atoi(argument);
    while (!LOAD(stage->is_served)) {
        CHECK_OK(wait_for(has_mutex ? mutex : semaphore));
        ADD(stage->turn, 1);
        sleep_ms(3);
        CHECK_OK(has_mutex ? rsync_waitable_unlock(mutex)
                           : rsync_waitable_release(semaphore, 1, NULL));
    }
    return 0;
}

TEST(the_release_honours_a_claim, time_limit(20))
{
    stage = named_memory("stage", sizeof *stage);
    create_all();
    struct task *hogs[6];
    for (size_t i = 0; i < COUNT_OF(hogs); i++)
        hogs[i] = start_role("hog", i % 2 ? "1" : "0", RELEASED);
    WAIT_UNTIL(LOAD(stage->turn) > 60);
    CHECK_OK(rsync_waitable_waitall(OBJECTS(mutex, semaphore), NULL));
    STORE(stage->is_served, 1);
    CHECK_OK(rsync_waitable_unlock(mutex));
    CHECK_OK(rsync_waitable_release(semaphore, 1, NULL));
    for (size_t i = 0; i < COUNT_OF(hogs); i++)
        CHECK_EQ(finish(hogs[i]), 0);
    CHECK_EQ(drain(semaphore), 1);
}
