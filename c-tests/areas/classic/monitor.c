/* rsync_monitor_*. */
#include "small_stack.h"
#include "test.h"
#include <rsync.h>

static const struct kind {
    const char *name;
    int discipline;
    int pshared;
} kinds[] = {
    {"hoare_threads", RSYNC_MONITOR_HOARE, PTHREAD_PROCESS_PRIVATE},
    {"mesa_threads", RSYNC_MONITOR_MESA, PTHREAD_PROCESS_PRIVATE},
    {"hoare_processes", RSYNC_MONITOR_HOARE, PTHREAD_PROCESS_SHARED},
    {"mesa_processes", RSYNC_MONITOR_MESA, PTHREAD_PROCESS_SHARED},
}, *kind;

static const struct kind between_threads[] = {
    {"hoare", RSYNC_MONITOR_HOARE, PTHREAD_PROCESS_PRIVATE},
    {"mesa", RSYNC_MONITOR_MESA, PTHREAD_PROCESS_PRIVATE},
};
static const struct kind between_processes[] = {
    {"hoare", RSYNC_MONITOR_HOARE, PTHREAD_PROCESS_SHARED},
    {"mesa", RSYNC_MONITOR_MESA, PTHREAD_PROCESS_SHARED},
};

enum { READY, NOT_FULL, NOT_EMPTY };

static struct stage {
    rsync_monitor_t monitor;
    char log[16];
    int items;
    int resumed;
} *stage;
static rsync_monitor_t *monitor;

static void set_up(const struct kind *chosen)
{
    kind = chosen;
    stage = kind->pshared ? SHARED(struct stage) : calloc(1, sizeof *stage);
    monitor = &stage->monitor;
    CHECK_OK(rsync_monitor_init(monitor, kind->pshared, kind->discipline));
}

static bool is_hoare(void)
{
    return kind->discipline == RSYNC_MONITOR_HOARE;
}

static struct task *start(int (*body)(void *), void *argument)
{
    return kind->pshared ? start_process(body, argument) : start_thread(body, argument);
}

static void note(char letter)
{
    stage->log[strlen(stage->log)] = letter;
}

static unsigned waiters(unsigned condition)
{
    unsigned count;
    CHECK_OK(rsync_monitor_enter(monitor));
    CHECK_OK(rsync_monitor_waiters(monitor, condition, &count));
    CHECK_OK(rsync_monitor_leave(monitor));
    return count;
}

static void call_inside(int (*call)(rsync_monitor_t *, unsigned), unsigned condition)
{
    CHECK_OK(rsync_monitor_enter(monitor));
    CHECK_OK(call(monitor, condition));
    CHECK_OK(rsync_monitor_leave(monitor));
}

struct part {
    char letter;
    int64_t priority;
    unsigned condition;
    bool signals_on;
};

static int wait_and_note(void *argument)
{
    const struct part *part = argument;
    CHECK_OK(rsync_monitor_enter(monitor));
    CHECK_OK(rsync_monitor_wait(monitor, part->condition, part->priority));
    note(part->letter);
    if (part->signals_on) {
        CHECK_OK(rsync_monitor_signal(monitor, part->condition));
        note(part->letter);
    }
    return rsync_monitor_leave(monitor);
}

static struct task *queue(struct part *part)
{
    unsigned before = waiters(part->condition);
    struct task *task = start(wait_and_note, part);
    WAIT_UNTIL(waiters(part->condition) == before + 1);
    return task;
}

#define QUEUE(...) queue(&(struct part){.letter = __VA_ARGS__})

static void finish_and_destroy(struct task **tasks, size_t count)
{
    finish_all(tasks, count);
    CHECK_OK(rsync_monitor_destroy(monitor));
}

static int arrive(void *)
{
    CHECK_OK(rsync_monitor_enter(monitor));
    note('n');
    return rsync_monitor_leave(monitor);
}

TEST_EACH(the_discipline_decides_who_runs_after_a_signal, kinds)
{
    set_up(variant);
    struct task *tasks[2] = {QUEUE('w')};
    CHECK_OK(rsync_monitor_enter(monitor));
    tasks[1] = start(arrive, NULL);
    wait_until_blocked(tasks[1]);
    CHECK_OK(rsync_monitor_signal(monitor, READY));
    note('s');
    CHECK_STR(stage->log, is_hoare() ? "ws" : "s");
    CHECK_OK(rsync_monitor_leave(monitor));
    finish_and_destroy(tasks, COUNT_OF(tasks));
    CHECK_EQ(strlen(stage->log), 3);
}

TEST(hoare_signallers_resume_in_order)
{
    set_up(&kinds[0]);
    struct task *tasks[] = {QUEUE('a', .signals_on = true), QUEUE('b', .signals_on = true),
                            QUEUE('c')};
    CHECK_OK(rsync_monitor_enter(monitor));
    CHECK_OK(rsync_monitor_signal(monitor, READY));
    note('s');
    CHECK_OK(rsync_monitor_leave(monitor));
    finish_and_destroy(tasks, COUNT_OF(tasks));
    CHECK_STR(stage->log, "abcsab");
}

TEST_EACH(the_lowest_priority_number_resumes_first, kinds)
{
    for (int broadcast = 0; broadcast <= 1; broadcast++) {
        set_up(variant);
        struct task *tasks[] = {QUEUE('c', .priority = 7), QUEUE('e', .priority = INT64_MAX),
                                QUEUE('a', .priority = INT64_MIN), QUEUE('d', .priority = 7),
                                QUEUE('b', .priority = -1)};
        for (size_t i = 0; i < (broadcast ? 1 : COUNT_OF(tasks)); i++)
            call_inside(broadcast ? rsync_monitor_broadcast : rsync_monitor_signal, READY);
        finish_and_destroy(tasks, COUNT_OF(tasks));
        CHECK_STR(stage->log, "abcde");
    }
}

TEST_EACH(a_signal_wakes_one_waiter_of_its_own_condition, kinds)
{
    enum { FAR = 1 << 20 };
    set_up(variant);
    struct task *tasks[] = {QUEUE('c'), QUEUE('a', .condition = FAR), QUEUE('b', .condition = FAR)};
    call_inside(rsync_monitor_signal, FAR);
    CHECK_EQ(waiters(FAR), 1);
    call_inside(rsync_monitor_broadcast, FAR);
    CHECK_EQ(waiters(READY), 1);
    call_inside(rsync_monitor_signal, READY);
    finish_and_destroy(tasks, COUNT_OF(tasks));
    CHECK_STR(stage->log, "abc");
}

TEST_EACH(a_signal_is_neither_remembered_nor_stolen, kinds)
{
    set_up(variant);
    call_inside(rsync_monitor_signal, READY);
    struct task *earlier = QUEUE('w');
    struct timespec soon = in_ms(CLOCK_REALTIME, 3);
    CHECK_OK(rsync_monitor_enter(monitor));
    CHECK_OK(rsync_monitor_signal(monitor, READY));
    errno = EILSEQ;
    CHECK_ERROR(rsync_monitor_clockwait(monitor, READY, -1, CLOCK_REALTIME, &soon), ETIMEDOUT);
    CHECK_EQ(errno, EILSEQ);
    CHECK(has_passed(CLOCK_REALTIME, soon));
    CHECK_OK(rsync_monitor_leave(monitor));
    finish_and_destroy(&earlier, 1);
}

enum { ITEMS = 600, PAIRS = 3 };

/* Under Hoare's discipline one successful wait must be enough. */
static void await(unsigned condition, int unwanted, uint64_t *seed)
{
    while (stage->items == unwanted) {
        struct timespec soon = in_us(CLOCK_MONOTONIC, random_below(seed, 50));
        int error = random_below(seed, 2)
                        ? rsync_monitor_wait(monitor, condition, 0)
                        : rsync_monitor_clockwait(monitor, condition, 0, CLOCK_MONOTONIC, &soon);
        if (error)
            CHECK_ERROR(error, ETIMEDOUT);
        else if (is_hoare())
            CHECK_NE(stage->items, unwanted);
    }
}

static int trade(void *argument)
{
    uint64_t seed = (uintptr_t)argument + 1;
    bool produces = seed % 2;
    for (int i = 0; i < ITEMS; i++) {
        CHECK_OK(rsync_monitor_enter(monitor));
        await(produces ? NOT_FULL : NOT_EMPTY, produces, &seed);
        stage->items += produces ? 1 : -1;
        CHECK_OK(rsync_monitor_signal(monitor, produces ? NOT_EMPTY : NOT_FULL));
        CHECK_OK(rsync_monitor_leave(monitor));
    }
    return 0;
}

static void run_buffer(const struct kind *chosen)
{
    struct task *tasks[2 * PAIRS];
    set_up(chosen);
    for (uintptr_t i = 0; i < COUNT_OF(tasks); i++)
        tasks[i] = start(trade, (void *)i);
    finish_and_destroy(tasks, COUNT_OF(tasks));
    CHECK_EQ(stage->items, 0);
}

TEST_EACH(no_signal_is_lost_to_a_timeout, kinds)
{
    run_buffer(variant);
}

TEST_EACH(no_signal_is_lost_among_sleepers, kinds, with_options("spin=off"))
{
    run_buffer(variant);
}

static int wait_in_cascade(void *)
{
    CHECK_OK(rsync_monitor_enter(monitor));
    CHECK_OK(rsync_monitor_wait(monitor, READY, 0));
    stage->resumed++;
    CHECK_OK(rsync_monitor_signal(monitor, READY));
    return rsync_monitor_leave(monitor);
}

TEST_EACH(only_a_shared_monitor_limits_its_waiters, kinds)
{
    struct task *tasks[2 * RSYNC_MONITOR_MAX_SHARED_WAITERS];
    unsigned count = variant->pshared ? RSYNC_MONITOR_MAX_SHARED_WAITERS : COUNT_OF(tasks);
    struct timespec past = {0};
    set_up(variant);
    start_all(tasks, count, AS_THREADS, wait_in_cascade, NULL);
    WAIT_UNTIL(waiters(READY) == count);
    CHECK_OK(rsync_monitor_enter(monitor));
    CHECK_ERROR(rsync_monitor_clockwait(monitor, READY, 0, CLOCK_MONOTONIC, &past),
                variant->pshared ? EAGAIN : ETIMEDOUT);
    CHECK_OK(rsync_monitor_signal(monitor, READY));
    CHECK_OK(rsync_monitor_leave(monitor));
    finish_and_destroy(tasks, count);
    CHECK_EQ(stage->resumed, count);
}

TEST_EACH(a_killed_waiter_takes_no_signal, between_processes)
{
    set_up(variant);
    struct task *doomed = QUEUE('x');
    struct task *survivor = QUEUE('w');
    kill_process(doomed);
    call_inside(rsync_monitor_signal, READY);
    CHECK_OK(finish(survivor));
    kill_process(QUEUE('x'));
    CHECK_OK(rsync_monitor_destroy(monitor));
    CHECK_STR(stage->log, "w");
}

TEST_EACH(killed_waiters_give_their_places_back, between_processes)
{
    set_up(variant);
    for (unsigned i = 0; i < RSYNC_MONITOR_MAX_SHARED_WAITERS + 2; i++)
        kill_process(QUEUE('x', .condition = i));
    CHECK_OK(rsync_monitor_destroy(monitor));
}

TEST(a_mesa_waiter_killed_after_its_signal_holds_nobody_up)
{
    set_up(&between_processes[1]);
    struct task *doomed = QUEUE('x');
    struct task *survivor = QUEUE('w');
    CHECK_OK(rsync_monitor_enter(monitor));
    CHECK_OK(rsync_monitor_broadcast(monitor, READY));
    kill_process(doomed);
    CHECK_OK(rsync_monitor_leave(monitor));
    finish_and_destroy(&survivor, 1);
}

static int wait_at_another_address(void *part)
{
    monitor = mremap(stage, 0, sizeof *stage, MREMAP_MAYMOVE);
    CHECK(monitor != MAP_FAILED && monitor != &stage->monitor);
    return wait_and_note(part);
}

TEST_EACH(processes_may_map_it_anywhere, between_processes)
{
    set_up(variant);
    struct task *waiter = start(wait_at_another_address, &(struct part){.letter = 'w'});
    WAIT_UNTIL(waiters(READY) == 1);
    call_inside(rsync_monitor_signal, READY);
    finish_and_destroy(&waiter, 1);
}

static int carry_on_in_child(void *unused)
{
    CHECK_OK(rsync_monitor_signal(monitor, READY));
    CHECK_OK(rsync_monitor_leave(monitor));
    CHECK_EQ(waiters(READY), 0);
    CHECK_OK(arrive(unused));
    return rsync_monitor_destroy(monitor);
}

TEST_EACH(a_forked_child_forgets_the_parents_waiters, between_threads)
{
    set_up(variant);
    struct task *waiter = QUEUE('w');
    CHECK_OK(rsync_monitor_enter(monitor));
    CHECK_OK(in_process(carry_on_in_child, NULL));
    CHECK_OK(rsync_monitor_signal(monitor, READY));
    CHECK_OK(rsync_monitor_leave(monitor));
    finish_and_destroy(&waiter, 1);
}

TEST_EACH(waits_on_after_a_signal_handler_or_a_cancellation, between_threads)
{
    handle_signal(SIGUSR1, NULL, 0);
    set_up(variant);
    struct task *waiter = QUEUE('w');
    wait_until_blocked(waiter);
    CHECK_OK(pthread_cancel(waiter->thread));
    send_signal(waiter, SIGUSR1);
    WAIT_UNTIL(LOAD(signals_handled) == 1);
    wait_until_blocked(waiter);
    call_inside(rsync_monitor_signal, READY);
    finish_and_destroy(&waiter, 1);
}

static int call_from_outside(void *)
{
    unsigned count;
    struct timespec soon = in_ms(CLOCK_MONOTONIC, 2);
    CHECK_ERROR(rsync_monitor_tryenter(monitor), EBUSY);
    CHECK_ERROR(rsync_monitor_clockenter(monitor, CLOCK_MONOTONIC, &soon), ETIMEDOUT);
    CHECK(has_passed(CLOCK_MONOTONIC, soon));
    CHECK_ERROR(rsync_monitor_wait(monitor, READY, 0), EPERM);
    CHECK_ERROR(rsync_monitor_signal(monitor, READY), EPERM);
    CHECK_ERROR(rsync_monitor_broadcast(monitor, READY), EPERM);
    CHECK_ERROR(rsync_monitor_waiters(monitor, READY, &count), EPERM);
    return rsync_monitor_leave(monitor);
}

TEST_EACH(misuse_leaves_it_usable, kinds)
{
    struct timespec bad = {.tv_nsec = -1};
    set_up(variant);
    CHECK_ERROR(rsync_monitor_leave(monitor), EPERM);
    CHECK_OK(rsync_monitor_tryenter(monitor));
    CHECK_ERROR(finish(start(call_from_outside, NULL)), EPERM);
    CHECK_ERROR(rsync_monitor_enter(monitor), EDEADLK);
    CHECK_ERROR(rsync_monitor_tryenter(monitor), EBUSY);
    CHECK_ERROR(rsync_monitor_destroy(monitor), EBUSY);
    CHECK_ERROR(rsync_monitor_clockwait(monitor, READY, 0, CLOCK_MONOTONIC, &bad), EINVAL);
    CHECK_ERROR(rsync_monitor_clockwait(monitor, READY, 0, CLOCK_MONOTONIC, NULL), EINVAL);
    CHECK_ERROR(rsync_monitor_waiters(monitor, READY, NULL), EINVAL);
    CHECK_OK(rsync_monitor_leave(monitor));
    struct task *waiter = QUEUE('w');
    CHECK_ERROR(rsync_monitor_destroy(monitor), EBUSY);
    call_inside(rsync_monitor_signal, READY);
    finish_and_destroy(&waiter, 1);
    CHECK_ERROR(rsync_monitor_enter(monitor), EINVAL);
    CHECK_ERROR(rsync_monitor_enter(NULL), EINVAL);
    CHECK_ERROR(rsync_monitor_init(NULL, 0, RSYNC_MONITOR_MESA), EINVAL);
    CHECK_ERROR(rsync_monitor_init(monitor, 2, RSYNC_MONITOR_MESA), EINVAL);
    CHECK_ERROR(rsync_monitor_init(monitor, 0, 0), EINVAL);
}

static void *initialise_and_wait(void *monitor)
{
    struct timespec soon = in_ms(CLOCK_MONOTONIC, 5);
    CHECK_OK(rsync_monitor_init(monitor, PTHREAD_PROCESS_SHARED, RSYNC_MONITOR_HOARE));
    CHECK_OK(rsync_monitor_enter(monitor));
    CHECK_ERROR(rsync_monitor_clockwait(monitor, 0, 0, CLOCK_MONOTONIC, &soon), ETIMEDOUT);
    CHECK_OK(rsync_monitor_leave(monitor));
    return NULL;
}

TEST(fits_on_the_smallest_stack)
{
    on_smallest_stack(initialise_and_wait, memset(SHARED(rsync_monitor_t), 0xff, sizeof(rsync_monitor_t)));
}
