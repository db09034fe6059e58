/* rsync_lock_*: every case runs on every algorithm that promises what it checks. */
#include "test.h"
#include <rsync.h>

struct algorithm {
    const char *name;
    int id;
    unsigned parties;
};

#define IN_ARRIVAL_ORDER                                                     \
    {"bakery", RSYNC_LOCK_BAKERY, 6}, {"ticket", RSYNC_LOCK_TICKET, 6}, {"fcfs", RSYNC_LOCK_FCFS, 6}
#define FIRST_TO_GRAB                                                        \
    {"test_and_set", RSYNC_LOCK_TEST_AND_SET, 6}, {"swap", RSYNC_LOCK_SWAP, 6},                    \
        {"compare_and_swap", RSYNC_LOCK_COMPARE_AND_SWAP, 6}
#define FOR_MANY                                                             \
    IN_ARRIVAL_ORDER, FIRST_TO_GRAB, {"filter", RSYNC_LOCK_FILTER, 6},       \
        {"bounded_test_and_set", RSYNC_LOCK_BOUNDED_TEST_AND_SET, 6}

static const struct algorithm in_arrival_order[] = {IN_ARRIVAL_ORDER};
static const struct algorithm first_to_grab[] = {FIRST_TO_GRAB};
static const struct algorithm for_many[] = {FOR_MANY};
static const struct algorithm all[] = {
    {"dekker", RSYNC_LOCK_DEKKER, 2}, {"peterson", RSYNC_LOCK_PETERSON, 2}, FOR_MANY};

static struct stage {
    rsync_lock_t lock;
    int inside;
    int ready;
    unsigned entries;
    unsigned order[RSYNC_LOCK_MAX_PARTIES];
} *stage;
static rsync_lock_t *lock;
static unsigned parties;

#define AS(party) ((void *)(uintptr_t)(party))
#define PARTY(argument) ((unsigned)(uintptr_t)(argument))

static void set_up(int algorithm, unsigned count, int pshared)
{
    stage = pshared ? SHARED(struct stage) : calloc(1, sizeof *stage);
    lock = &stage->lock;
    parties = count;
    CHECK_OK(rsync_lock_init(lock, pshared, algorithm, parties));
}

/* Between threads, with party 0 inside. */
static void set_up_held(const struct algorithm *algorithm)
{
    set_up(algorithm->id, algorithm->parties, PTHREAD_PROCESS_PRIVATE);
    CHECK_OK(rsync_lock_acquire(lock, 0));
}

static void record_and_release(unsigned party)
{
    CHECK_EQ(ADD(stage->inside, 1), 1);
    stage->order[stage->entries++ % RSYNC_LOCK_MAX_PARTIES] = party;
    ADD(stage->inside, -1);
    CHECK_OK(rsync_lock_release(lock, party));
}

static int pass_once(void *party)
{
    CHECK_OK(rsync_lock_acquire(lock, PARTY(party)));
    record_and_release(PARTY(party));
    return 0;
}

static struct task *queue(unsigned party)
{
    return blocked(start_thread(pass_once, AS(party)));
}

enum { ROUNDS = 1000 };

static void start_together(void)
{
    ADD(stage->ready, 1);
    WAIT_UNTIL(LOAD(stage->ready) == (int)parties);
}

static int pass_often(void *party)
{
    start_together();
    for (int round = 0; round < ROUNDS; round++)
        pass_once(party);
    return 0;
}

/* Mixes blocking, try and timed calls, and holds long enough for the others to sleep. */
static int pass_impatiently(void *argument)
{
    unsigned party = PARTY(argument);
    uint64_t seed = party + 1;
    start_together();
    for (int round = 0; round < ROUNDS;) {
        struct timespec soon = in_us(CLOCK_MONOTONIC, random_below(&seed, 60));
        uint32_t style = party == 0 ? 0 : random_below(&seed, 3);
        int error = style == 0   ? rsync_lock_acquire(lock, party)
                    : style == 1 ? rsync_lock_tryacquire(lock, party)
                                 : rsync_lock_clockacquire(lock, party, CLOCK_MONOTONIC, &soon);
        if (error) {
            CHECK_ERROR(error, style == 1 ? EBUSY : ETIMEDOUT);
            continue;
        }
        if (random_below(&seed, 100) == 0)
            sleep_us(100);
        record_and_release(party);
        round++;
    }
    return 0;
}

static void contend(int algorithm, unsigned count, int pshared, int (*body)(void *))
{
    struct task *tasks[RSYNC_LOCK_MAX_PARTIES];
    set_up(algorithm, count, pshared);
    for (unsigned party = 0; party < parties; party++)
        tasks[party] = (pshared ? start_process : start_thread)(body, AS(party));
    finish_all(tasks, parties);
    CHECK_EQ(stage->entries, parties * ROUNDS);
    CHECK_OK(rsync_lock_destroy(lock));
}

TEST_EACH(excludes_threads, all)
{
    contend(variant->id, variant->parties, PTHREAD_PROCESS_PRIVATE, pass_often);
}

TEST_EACH(progresses_on_one_cpu, all)
{
    pin_to_one_cpu();
    contend(variant->id, variant->parties, PTHREAD_PROCESS_PRIVATE, pass_often);
}

TEST_EACH(loses_no_wake_up_among_impatient_threads, all, with_options("spin=off"))
{
    contend(variant->id, variant->parties, PTHREAD_PROCESS_PRIVATE, pass_impatiently);
}

TEST_EACH(excludes_impatient_processes, all)
{
    contend(variant->id, variant->parties, PTHREAD_PROCESS_SHARED, pass_impatiently);
}

TEST_EACH(serves_the_most_parties, for_many)
{
    enum { STEP = 15 };
    struct task *tasks[RSYNC_LOCK_MAX_PARTIES];
    set_up(variant->id, RSYNC_LOCK_MAX_PARTIES, PTHREAD_PROCESS_PRIVATE);
    CHECK_OK(rsync_lock_acquire(lock, 0));
    for (unsigned party = STEP; party < parties; party += STEP)
        tasks[party] = queue(party);
    CHECK_OK(rsync_lock_release(lock, 0));
    for (unsigned party = STEP; party < parties; party += STEP)
        finish(tasks[party]);
    CHECK_EQ(stage->entries, (parties - 1) / STEP);
}

TEST_EACH(gives_up_at_the_deadline, all)
{
    const clockid_t clocks[] = {CLOCK_MONOTONIC, CLOCK_REALTIME};
    set_up(variant->id, variant->parties, PTHREAD_PROCESS_PRIVATE);
    for (size_t i = 0; i < COUNT_OF(clocks); i++) {
        struct timespec past = in_ms(clocks[i], -1);
        struct timespec soon = in_ms(clocks[i], 3);
        CHECK_OK(rsync_lock_clockacquire(lock, 0, clocks[i], &past));
        errno = EILSEQ;
        CHECK_ERROR(rsync_lock_clockacquire(lock, 1, clocks[i], &soon), ETIMEDOUT);
        CHECK_EQ(errno, EILSEQ);
        CHECK(has_passed(clocks[i], soon));
        for (int attempt = 0; attempt < 2 * RSYNC_LOCK_MAX_PARTIES; attempt++) {
            CHECK_ERROR(rsync_lock_clockacquire(lock, 1, clocks[i], &past), ETIMEDOUT);
            CHECK_ERROR(rsync_lock_tryacquire(lock, 1), EBUSY);
        }
        CHECK_OK(rsync_lock_release(lock, 0));
        CHECK_OK(rsync_lock_tryacquire(lock, 0));
        CHECK_OK(rsync_lock_release(lock, 0));
    }
    CHECK_OK(rsync_lock_tryacquire(lock, 1));
}

TEST_EACH(passes_over_parties_that_gave_up, for_many)
{
    set_up_held(variant);
    for (unsigned party = 1; party <= 2; party++) {
        struct timespec soon = in_ms(CLOCK_MONOTONIC, 1);
        CHECK_ERROR(rsync_lock_clockacquire(lock, party, CLOCK_MONOTONIC, &soon), ETIMEDOUT);
    }
    struct task *patient = queue(3);
    CHECK_OK(rsync_lock_release(lock, 0));
    finish(patient);
}

TEST_EACH(serves_in_arrival_order, in_arrival_order)
{
    const unsigned arrivals[] = {4, 1, 5, 3, 2};
    struct task *tasks[COUNT_OF(arrivals)];
    set_up_held(variant);
    for (size_t i = 0; i < COUNT_OF(arrivals); i++)
        tasks[i] = queue(arrivals[i]);
    CHECK_OK(rsync_lock_release(lock, 0));
    pass_once(AS(0));
    for (size_t i = 0; i < COUNT_OF(arrivals); i++) {
        finish(tasks[i]);
        CHECK_EQ(stage->order[i], arrivals[i]);
    }
}

TEST(bounded_test_and_set_serves_in_cyclic_order)
{
    set_up(RSYNC_LOCK_BOUNDED_TEST_AND_SET, 5, PTHREAD_PROCESS_PRIVATE);
    CHECK_OK(rsync_lock_acquire(lock, 2));
    struct task *tasks[] = {queue(1), queue(4), queue(0), queue(3)};
    CHECK_OK(rsync_lock_release(lock, 2));
    pass_once(AS(2));
    for (unsigned i = 0; i < COUNT_OF(tasks); i++) {
        finish(tasks[i]);
        CHECK_EQ(stage->order[i], (3 + i) % 5);
    }
}

TEST(peterson_lets_the_waiter_in_before_a_relock)
{
    set_up(RSYNC_LOCK_PETERSON, 2, PTHREAD_PROCESS_PRIVATE);
    CHECK_OK(rsync_lock_acquire(lock, 0));
    struct task *waiter = queue(1);
    CHECK_OK(rsync_lock_release(lock, 0));
    pass_once(AS(0));
    finish(waiter);
    CHECK_EQ(stage->order[0], 1);
}

TEST_EACH(a_suspended_waiter_holds_nobody_up, first_to_grab)
{
    set_up_held(variant);
    struct task *first = queue(1);
    struct task *second = queue(2);
    suspend_thread(first, 0);
    CHECK_OK(rsync_lock_release(lock, 0));
    finish(second);
    resume_threads();
    finish(first);
}

TEST_EACH(waits_on_after_a_signal_or_a_cancellation, all)
{
    handle_signal(SIGUSR1, NULL, 0);
    set_up_held(variant);
    struct task *waiter = queue(1);
    CHECK_OK(pthread_cancel(waiter->thread));
    send_signal(waiter, SIGUSR1);
    WAIT_UNTIL(LOAD(signals_handled) == 1);
    wait_until_blocked(waiter);
    CHECK_OK(rsync_lock_release(lock, 0));
    finish(waiter);
    CHECK_EQ(stage->entries, 1);
}

TEST_EACH(a_real_time_waiter_lets_the_holder_run, all)
{
    require_realtime();
    pin_to_one_cpu();
    set_up_held(variant);
    struct task *waiter = blocked(start_realtime_thread(10, pass_once, AS(1)));
    CHECK_OK(rsync_lock_release(lock, 0));
    finish(waiter);
}

static int release_and_relock(void *party)
{
    CHECK_OK(rsync_lock_release(lock, PARTY(party)));
    pass_once(party);
    pass_once(AS(1));
    return rsync_lock_destroy(lock);
}

TEST_EACH(a_forked_child_forgets_the_parents_waiters, all)
{
    set_up_held(variant);
    struct task *waiter = queue(1);
    CHECK_OK(in_process(release_and_relock, AS(0)));
    CHECK_OK(rsync_lock_release(lock, 0));
    finish(waiter);
}

static int take_and_unmap(void *page)
{
    CHECK_OK(rsync_lock_acquire(page, 1));
    CHECK_OK(rsync_lock_release(page, 1));
    CHECK_OK(rsync_lock_destroy(page));
    return munmap(page, sizeof(rsync_lock_t));
}

TEST_EACH(may_be_unmapped_by_its_last_user, all)
{
    for (int round = 0; round < 40; round++) {
        rsync_lock_t *page = private_memory(sizeof *page);
        CHECK_OK(rsync_lock_init(page, PTHREAD_PROCESS_PRIVATE, variant->id, variant->parties));
        CHECK_OK(rsync_lock_acquire(page, 0));
        struct task *last = start_thread(take_and_unmap, page);
        spin_us(5 * round);
        CHECK_OK(rsync_lock_release(page, 0));
        CHECK_EQ(finish(last), 0);
    }
}

TEST_EACH(misuse_leaves_it_usable, all)
{
    struct timespec bad = {.tv_nsec = NS_PER_SECOND};
    struct timespec good = {0};
    set_up(variant->id, variant->parties, PTHREAD_PROCESS_PRIVATE);
    CHECK_ERROR(rsync_lock_release(lock, 0), EPERM);
    CHECK_ERROR(rsync_lock_acquire(lock, parties), EINVAL);
    CHECK_ERROR(rsync_lock_release(lock, UINT_MAX), EINVAL);
    CHECK_ERROR(rsync_lock_clockacquire(lock, 0, CLOCK_MONOTONIC, &bad), EINVAL);
    CHECK_ERROR(rsync_lock_clockacquire(lock, 0, CLOCK_MONOTONIC, NULL), EINVAL);
    CHECK_ERROR(rsync_lock_clockacquire(lock, 0, CLOCK_THREAD_CPUTIME_ID, &good), EINVAL);
    CHECK_OK(rsync_lock_acquire(lock, 0));
    CHECK_ERROR(rsync_lock_acquire(lock, 0), EDEADLK);
    CHECK_ERROR(rsync_lock_tryacquire(lock, 0), EBUSY);
    CHECK_ERROR(rsync_lock_release(lock, 1), EPERM);
    CHECK_ERROR(rsync_lock_destroy(lock), EBUSY);
    CHECK_OK(rsync_lock_release(lock, 0));
    pass_once(AS(1));
    CHECK_OK(rsync_lock_destroy(lock));
    CHECK_ERROR(rsync_lock_acquire(lock, 0), EINVAL);
    CHECK_ERROR(rsync_lock_destroy(lock), EINVAL);
}

TEST(rejects_bad_settings)
{
    static rsync_lock_t unset;
    CHECK_ERROR(rsync_lock_init(NULL, 0, RSYNC_LOCK_TICKET, 2), EINVAL);
    CHECK_ERROR(rsync_lock_init(&unset, 2, RSYNC_LOCK_TICKET, 2), EINVAL);
    CHECK_ERROR(rsync_lock_init(&unset, 0, 0, 2), EINVAL);
    CHECK_ERROR(rsync_lock_init(&unset, 0, RSYNC_LOCK_FCFS + 1, 2), EINVAL);
    CHECK_ERROR(rsync_lock_init(&unset, 0, RSYNC_LOCK_TICKET, 0), EINVAL);
    CHECK_ERROR(rsync_lock_init(&unset, 0, RSYNC_LOCK_TICKET, RSYNC_LOCK_MAX_PARTIES + 1), EINVAL);
    CHECK_ERROR(rsync_lock_init(&unset, 0, RSYNC_LOCK_DEKKER, 3), EINVAL);
    CHECK_ERROR(rsync_lock_init(&unset, 0, RSYNC_LOCK_PETERSON, 3), EINVAL);
    CHECK_ERROR(rsync_lock_acquire(&unset, 0), EINVAL);
    CHECK_ERROR(rsync_lock_acquire(NULL, 0), EINVAL);
}

TEST_EACH(works_for_a_single_party, all)
{
    contend(variant->id, 1, PTHREAD_PROCESS_PRIVATE, pass_often);
}
