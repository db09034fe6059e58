/* Waiting for a change, alternatives and deadlines. */
#include "stepping.h"
#include "transactions.h"

static rsync_word_t x, y, z;
static int runs;

static int count_and_take(rsync_tx_t *tx, void *word)
{
    ADD(runs, 1);
    return take(tx, word);
}

static int run_count_and_take(void *word)
{
    return rsync_tx_run(count_and_take, word);
}

static long context_switches(const struct task *task)
{
    const char *label = "\nvoluntary_ctxt_switches:";
    return atol(strstr(read_text(formatted("/proc/%d/status", task->id)), label) + strlen(label));
}

TEST(a_retry_sleeps_until_what_it_read_changes)
{
    static rsync_word_t others[500];
    struct task *taker = start_thread(run_count_and_take, &x);
    WAIT_UNTIL(LOAD(runs) == 1);
    wait_until_blocked(taker);
    long switches = context_switches(taker);
    for (size_t i = 0; i < COUNT_OF(others); i++)
        CHECK_OK(run_increment(&others[i]));
    sleep_ms(50);
    /* A thread shows as asleep just before that switch is counted. */
    CHECK_LE(context_switches(taker), switches + 1);
    CHECK_OK(run_increment(&x));
    CHECK_OK(finish(taker));
    CHECK(runs == 2 && x == 0);
}

TEST(a_signal_does_not_end_a_retry)
{
    handle_signal(SIGUSR1, NULL, 0);
    struct task *taker = start_thread(run_count_and_take, &x);
    WAIT_UNTIL(LOAD(runs) == 1);
    wait_until_blocked(taker);
    send_signal(taker, SIGUSR1);
    WAIT_UNTIL(LOAD(signals_handled) == 1);
    wait_until_blocked(taker);
    CHECK_OK(run_increment(&x));
    CHECK_OK(finish(taker));
    CHECK_EQ(runs, 2);
}

TEST(each_of_many_sleepers_is_woken_by_its_own_word)
{
    static rsync_word_t words[70];
    struct task *takers[2 * COUNT_OF(words)];
    for (size_t i = 0; i < COUNT_OF(takers); i++)
        takers[i] = start_thread(run_take, &words[i / 2]);
    for (size_t i = 0; i < COUNT_OF(takers); i++)
        wait_until_blocked(takers[i]);
    for (size_t i = 0; i < COUNT_OF(takers); i++)
        CHECK_OK(run_increment(&words[i / 2]));
    for (size_t i = 0; i < COUNT_OF(takers); i++)
        CHECK_OK(finish(takers[i]));
}

static int mark_and_take_x(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    put(tx, &z, get(tx, &z) + 100);
    return take(tx, &x);
}

static int take_either(rsync_tx_t *tx, void *unused)
{
    increment(tx, &z);
    return rsync_tx_orelse(tx, mark_and_take_x, unused, take, &y);
}

static int run_take_either(void *unused)
{
    return rsync_tx_run(take_either, unused);
}

TEST(an_alternative_runs_only_if_the_first_branch_retries)
{
    x = y = 1;
    CHECK_OK(run_take_either(NULL));
    CHECK(x == 0 && y == 1 && z == 101);
    CHECK_OK(run_take_either(NULL));
    CHECK(x == 0 && y == 0 && z == 102);
    CHECK_ERROR(rsync_tx_tryrun(take_either, NULL), EAGAIN);
    CHECK_EQ(z, 102);
}

TEST(two_retries_wait_for_what_either_read)
{
    rsync_word_t *words[] = {&x, &y};
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        struct task *taker = start_thread(run_take_either, NULL);
        wait_until_blocked(taker);
        CHECK_OK(run_increment(words[i]));
        CHECK_OK(finish(taker));
    }
    CHECK(x == 0 && y == 0 && z == 102);
}

static int increment_and_decline(rsync_tx_t *tx, void *word)
{
    increment(tx, word);
    return DECLINED;
}

static int cancel_in_branches(rsync_tx_t *tx, void *unused)
{
    CHECK_EQ(rsync_tx_orelse(tx, increment_and_decline, &z, increment, &y), DECLINED);
    CHECK_EQ(rsync_tx_orelse(tx, take, &x, increment_and_decline, &y), DECLINED);
    CHECK_ERROR(rsync_tx_tryrun(take_either, unused), EAGAIN);
    return rsync_tx_orelse(tx, take_either, unused, increment, &x);
}

TEST(branches_cancel_and_nest)
{
    CHECK_OK(rsync_tx_run(cancel_in_branches, NULL));
    CHECK(x == 1 && y == 0 && z == 0);
}

static int take_both(rsync_tx_t *tx, void *unused)
{
    (void)tx, (void)unused;
    CHECK_OK(run_take(&x));
    CHECK_OK(run_take(&y));
    return 0;
}

static int run_take_both(void *unused)
{
    return rsync_tx_run(take_both, unused);
}

TEST(a_nested_retry_undoes_the_whole_transaction)
{
    x = 1;
    struct task *taker = start_thread(run_take_both, NULL);
    wait_until_blocked(taker);
    CHECK_OK(rsync_tx_tryrun(take, &x));
    CHECK_OK(run_increment(&y));
    CHECK_OK(run_increment(&x));
    CHECK_OK(finish(taker));
    CHECK(x == 0 && y == 0);
}

static int retry_blindly(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    put(tx, &x, 1);
    return rsync_tx_retry(tx);
}

TEST(a_retry_that_nothing_could_end_is_an_error)
{
    CHECK_ERROR(rsync_tx_run(retry_blindly, NULL), EDEADLK);
    CHECK_EQ(x, 0);
}

TEST(a_deadline_ends_a_retry)
{
    clockid_t clocks[] = {CLOCK_MONOTONIC, CLOCK_REALTIME};
    for (size_t i = 0; i < COUNT_OF(clocks); i++) {
        struct timespec deadline = in_ms(clocks[i], 10);
        CHECK_ERROR(rsync_tx_clockrun(take_either, NULL, clocks[i], &deadline), ETIMEDOUT);
        CHECK(has_passed(clocks[i], deadline));
    }
    CHECK_EQ(z, 0);
    CHECK_OK(run_for_ms(increment, &x, -1000));
    CHECK_OK(run_for_ms(take, &x, -1000));
    CHECK_ERROR(run_for_ms(take, &x, -1000), ETIMEDOUT);
}

struct timed {
    rsync_tx_function_t function;
    rsync_word_t *word;
    clockid_t clock;
    struct timespec deadline;
};

static struct timed timed(rsync_tx_function_t function, rsync_word_t *word, clockid_t clock, int ms)
{
    return (struct timed){function, word, clock, in_ms(clock, ms)};
}

/* Counts the time-outs in `z`. */
static int nest_timed(rsync_tx_t *tx, void *argument)
{
    struct timed *inner = argument;
    ADD(runs, 1);
    int status = rsync_tx_clockrun(inner->function, inner->word, inner->clock, &inner->deadline);
    return status == ETIMEDOUT ? increment(tx, &z) : status;
}

static int run_nest_timed(void *inner)
{
    return rsync_tx_run(nest_timed, inner);
}

TEST(a_nested_deadline_is_reported_to_the_enclosing_function)
{
    struct timed inner = timed(take, &x, CLOCK_REALTIME, 10);
    CHECK_OK(run_nest_timed(&inner));
    CHECK(has_passed(inner.clock, inner.deadline) && runs <= 2 && z == 1);
    inner = timed(retry_blindly, NULL, CLOCK_MONOTONIC, 10);
    CHECK_OK(run_for_ms(nest_timed, &inner, 600000));
    CHECK(has_passed(inner.clock, inner.deadline) && x == 0 && z == 2);
    inner = timed(take, &x, CLOCK_MONOTONIC, 10);
    CHECK_OK(rsync_tx_clockrun(nest_timed, &inner, inner.clock, &inner.deadline));
    inner = timed(increment, &x, CLOCK_MONOTONIC, -1000);
    CHECK_OK(run_nest_timed(&inner));
    CHECK(x == 1 && z == 3);
}

TEST(a_change_or_the_outermost_limit_comes_before_a_nested_deadline)
{
    struct timed inner = timed(take, &x, CLOCK_REALTIME, 600000);
    CHECK_ERROR(rsync_tx_tryrun(nest_timed, &inner), EAGAIN);
    CHECK_ERROR(run_for_ms(nest_timed, &inner, 10), ETIMEDOUT);
    CHECK_ERROR(rsync_tx_run(retry_blindly, NULL), EDEADLK);
    struct task *taker = start_thread(run_nest_timed, &inner);
    wait_until_blocked(taker);
    CHECK_OK(run_increment(&x));
    CHECK_OK(finish(taker));
    CHECK(x == 0 && z == 0);
}

static int nest_either_timed(rsync_tx_t *tx, void *pair)
{
    return rsync_tx_orelse(tx, nest_timed, pair, nest_timed, (struct timed *)pair + 1);
}

TEST(the_earliest_nested_deadline_counts)
{
    for (int early = 0; early < 2; early++) {
        struct timed pair[2];
        pair[early] = timed(take, &x, CLOCK_REALTIME, 10);
        pair[!early] = timed(take, &y, CLOCK_MONOTONIC, 600000);
        CHECK_OK(rsync_tx_run(nest_either_timed, pair));
    }
    CHECK_EQ(z, 2);
}

static int retry_after_a_change(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    get(tx, &x);
    spoil(&x);
    return rsync_tx_retry(tx);
}

TEST(a_deadline_ends_retries_that_never_sleep)
{
    CHECK_ERROR(run_for_ms(retry_after_a_change, NULL, 10), ETIMEDOUT);
}

static int steps_left;
static sem_t commit_wanted, commit_done;

static int increment_on_demand(void *word)
{
    while (sem_wait(&commit_wanted) == 0) {
        CHECK_OK(run_increment(word));
        CHECK_SYS(sem_post(&commit_done));
    }
    return 0;
}

static void commit_when_due(void)
{
    if (ADD(steps_left, -1) == 0) {
        stop_stepping();
        CHECK_SYS(sem_post(&commit_wanted));
        CHECK_SYS(sem_wait(&commit_done));
    }
}

static int step_into_retry(rsync_tx_t *tx, void *word)
{
    if (get(tx, word) == 0) {
        start_stepping(commit_when_due);
        rsync_tx_retry(tx);
    }
    return take(tx, word);
}

static int run_step_into_retry(void *word)
{
    return rsync_tx_run(step_into_retry, word);
}

/* Every third instruction, to keep the case short. */
TEST(a_commit_on_the_way_into_the_sleep_is_not_missed, with_options("spin=off"))
{
    CHECK_SYS(sem_init(&commit_wanted, 0, 0));
    CHECK_SYS(sem_init(&commit_done, 0, 0));
    start_thread(increment_on_demand, &x);
    bool was_asleep = false;
    for (int steps = 1; !was_asleep; steps += 3) {
        STORE(steps_left, steps);
        struct task *taker = start_thread(run_step_into_retry, &x);
        WAIT_UNTIL(LOAD(steps_left) <= 0 || (LOAD(steps_left) < steps && is_blocked(taker->id)));
        was_asleep = LOAD(steps_left) > 0;
        if (was_asleep) {
            stop_stepping();
            CHECK_OK(run_increment(&x));
            CHECK_GE(steps, 50);
        }
        CHECK_OK(finish(taker));
    }
}

enum { ROUNDS = 3000 };

static int pass_back(void *unused)
{
    (void)unused;
    for (int i = 0; i < ROUNDS; i++) {
        CHECK_OK(run_take(&x));
        CHECK_OK(run_increment(&y));
    }
    return 0;
}

static const struct {
    const char *name, *options;
} policies[] = {{"adaptive", ""}, {"sleeping", "spin=off"}};

TEST_EACH(two_threads_wake_each_other, policies, with_options(variant->options))
{
    struct task *partner = start_thread(pass_back, NULL);
    for (int i = 0; i < ROUNDS; i++) {
        CHECK_OK(run_increment(&x));
        CHECK_OK(run_take(&y));
    }
    CHECK_OK(finish(partner));
}
