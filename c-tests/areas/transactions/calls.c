/* Committing, cancelling, nesting, conflicts and bad input. */
#include "transactions.h"

#include <sys/resource.h>

static rsync_word_t x, y, z;
static int runs;

static int write_then_return(rsync_tx_t *tx, void *status)
{
    put(tx, &x, 1);
    put(tx, &y, INT64_MIN);
    put(tx, &x, get(tx, &x) + 1);
    CHECK_EQ(get(tx, &x), 2);
    CHECK_EQ(LOAD(x), 0);
    return (int)(intptr_t)status;
}

TEST(writes_show_inside_at_once_and_outside_at_the_commit)
{
    errno = ENOTTY;
    CHECK_OK(rsync_tx_run(write_then_return, NULL));
    CHECK_EQ(errno, ENOTTY);
    CHECK_EQ(x, 2);
    CHECK_EQ(y, INT64_MIN);
}

static int write_then_cancel(rsync_tx_t *tx, void *status)
{
    increment(tx, &x);
    increment(tx, &z);
    rsync_tx_cancel(tx, (int)(intptr_t)status);
    FAIL("the cancellation returned");
}

TEST(a_status_cancels)
{
    CHECK_EQ(rsync_tx_run(write_then_return, (void *)DECLINED), DECLINED);
    CHECK_EQ(rsync_tx_run(write_then_return, (void *)1), 1);
    CHECK_EQ(rsync_tx_run(write_then_cancel, (void *)DECLINED), DECLINED);
    CHECK_ERROR(rsync_tx_run(write_then_cancel, (void *)0), EINVAL);
    CHECK_OK(run_increment(&y));
    CHECK(x == 0 && y == 1 && z == 0);
}

static int commit_inner_then_cancel(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    CHECK_OK(run_increment(&x));
    CHECK_OK(run_increment(&y));
    increment(tx, &x);
    return DECLINED;
}

static int nest_three_ways(rsync_tx_t *tx, void *status)
{
    put(tx, &x, 10);
    CHECK_EQ(rsync_tx_run(write_then_cancel, (void *)DECLINED), DECLINED);
    CHECK(get(tx, &x) == 10 && get(tx, &z) == 0);
    CHECK_OK(run_increment(&x));
    CHECK_EQ(rsync_tx_run(commit_inner_then_cancel, NULL), DECLINED);
    CHECK(get(tx, &x) == 11 && get(tx, &y) == 0);
    CHECK_EQ(LOAD(x), 0);
    return (int)(intptr_t)status;
}

TEST(a_nested_cancellation_undoes_only_its_own_writes)
{
    CHECK_EQ(rsync_tx_run(nest_three_ways, (void *)DECLINED), DECLINED);
    CHECK_EQ(x, 0);
    CHECK_OK(rsync_tx_run(nest_three_ways, NULL));
    CHECK(x == 11 && y == 0 && z == 0);
}

static int descend(rsync_tx_t *tx, void *argument)
{
    intptr_t depth = (intptr_t)argument;
    increment(tx, &x);
    if (depth < 500)
        rsync_tx_run(descend, (void *)(depth + 1));
    else if (++runs == 1)
        CHECK(spoil(&x) && get(tx, &y) == 0);
    return depth == 300 ? DECLINED : 0;
}

TEST(nesting_goes_deep)
{
    CHECK_OK(rsync_tx_run(descend, NULL));
    CHECK_EQ(runs, 2);
    CHECK_EQ(x, 1 + 300);
}

static int increment_both(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    return increment(tx, &x) + increment(tx, &y);
}

static int run_increment_both(void *unused)
{
    return rsync_tx_run(increment_both, unused);
}

static int read_around_a_commit(rsync_tx_t *tx, void *unused)
{
    rsync_word_t first = get(tx, &x);
    if (++runs == 1)
        CHECK_OK(in_thread(run_increment_both, unused));
    CHECK_EQ(get(tx, &y), first);
    return 0;
}

static int nest_reading_around_a_commit(rsync_tx_t *tx, void *unused)
{
    increment(tx, &z);
    CHECK_OK(rsync_tx_run(read_around_a_commit, unused));
    return 0;
}

TEST(a_doomed_run_ends_before_it_sees_half_of_a_commit)
{
    CHECK_OK(rsync_tx_run(read_around_a_commit, NULL));
    CHECK_EQ(runs, 2);
    runs = 0;
    CHECK_OK(rsync_tx_run(nest_reading_around_a_commit, NULL));
    CHECK(runs == 2 && z == 1);
}

static int read_a_newer_word(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    runs++;
    increment(tx, &x);
    CHECK(spoil(&y));
    CHECK_EQ(get(tx, &y), 1);
    CHECK(spoil(&z));
    put(tx, &z, 5);
    return 0;
}

TEST(commits_to_words_not_yet_read_are_no_conflict)
{
    CHECK_OK(rsync_tx_run(read_a_newer_word, NULL));
    CHECK(runs == 1 && x == 1 && z == 5);
}

static int decline_if_zero(rsync_tx_t *tx, void *word)
{
    return get(tx, word) == 0 ? DECLINED : 0;
}

static int note_the_inner_outcome(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    put(tx, &y, rsync_tx_run(decline_if_zero, &x));
    if (++runs == 1)
        CHECK(spoil(&x));
    return 0;
}

TEST(what_a_cancelled_inner_transaction_read_still_counts)
{
    CHECK_OK(rsync_tx_run(note_the_inner_outcome, NULL));
    CHECK(runs == 2 && y == 0);
}

/* More than the library has locks, so that some share one. */
enum { MANY = 600000 };
static rsync_word_t many[MANY];

static int increment_many(rsync_tx_t *tx, void *status)
{
    for (int i = 0; i < MANY; i++)
        increment(tx, &many[i]);
    return (int)(intptr_t)status;
}

static int fill_many(rsync_tx_t *tx, void *unused)
{
    for (int i = 0; i < MANY; i += 2)
        put(tx, &many[i], i);
    CHECK_EQ(rsync_tx_run(increment_many, (void *)DECLINED), DECLINED);
    return increment_many(tx, unused);
}

TEST(read_and_write_sets_have_no_limit)
{
    CHECK_OK(rsync_tx_run(fill_many, NULL));
    for (int i = 0; i < MANY; i++)
        CHECK_EQ(many[i], i % 2 == 0 ? i + 1 : 1);
    CHECK_OK(run_increment(&many[MANY - 1]));
    CHECK_EQ(many[MANY - 1], 2);
}

static int read_for_ever(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    increment(tx, &x);
    while (get(tx, &y) == 0)
        continue;
    return 0;
}

static void limit_memory(rlim_t bytes)
{
    CHECK_SYS(setrlimit(RLIMIT_AS, &(struct rlimit){bytes, RLIM_INFINITY}));
}

TEST(running_out_of_memory_cancels)
{
    limit_memory(0);
    errno = ENOTTY;
    CHECK_ERROR(run_increment(&x), ENOMEM);
    limit_memory(RLIM_INFINITY);
    CHECK_OK(run_increment(&x));
    limit_memory(0);
    CHECK_ERROR(rsync_tx_run(read_for_ever, NULL), ENOMEM);
    CHECK_ERROR(rsync_tx_run(fill_many, NULL), ENOMEM);
    CHECK_EQ(errno, ENOTTY);
    CHECK(x == 1 && many[2] == 0);
    limit_memory(RLIM_INFINITY);
    CHECK_OK(run_increment(&x));
    CHECK_EQ(x, 2);
}

TEST(running_out_of_keys_is_an_error_that_passes)
{
    pthread_key_t key, last = 0;
    while (pthread_key_create(&key, NULL) == 0)
        last = key;
    CHECK_ERROR(run_increment(&x), ENOMEM);
    CHECK_OK(pthread_key_delete(last));
    CHECK_OK(run_increment(&x));
}

enum { MISTAKES = 11 };

static int make_mistake(rsync_tx_t *tx, void *which)
{
    rsync_word_t local = 0, *misaligned = (rsync_word_t *)((char *)many + 4);
    increment(tx, &x);
    switch ((intptr_t)which) {
    case 0: rsync_tx_read(tx, NULL, &local); break;
    case 1: rsync_tx_read(tx, misaligned, &local); break;
    case 2: rsync_tx_read(tx, &x, NULL); break;
    case 3: rsync_tx_read(tx, &x, misaligned); break;
    case 4: rsync_tx_write(tx, NULL, 1); break;
    case 5: rsync_tx_write(tx, misaligned, 1); break;
    case 6: rsync_tx_write(tx, &local, 1); break;
    case 7: rsync_tx_alloc(tx, 8, NULL); break;
    case 8: rsync_tx_orelse(tx, NULL, NULL, increment, &y); break;
    case 9: rsync_tx_orelse(tx, increment, &y, NULL, NULL); break;
    case 10: rsync_tx_cancel(tx, 0); break;
    }
    FAIL("mistake %d went unnoticed", (int)(intptr_t)which);
}

static int survive_mistakes(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    for (intptr_t which = 0; which < MISTAKES; which++)
        CHECK_ERROR(rsync_tx_run(make_mistake, (void *)which), EINVAL);
    return increment(tx, &z);
}

TEST(a_bad_argument_cancels_the_innermost_transaction)
{
    for (intptr_t which = 0; which < MISTAKES; which++)
        CHECK_ERROR(rsync_tx_run(make_mistake, (void *)which), EINVAL);
    CHECK_OK(rsync_tx_run(survive_mistakes, NULL));
    CHECK(x == 0 && y == 0 && z == 1);
}

TEST(a_word_may_be_a_variable_of_the_caller)
{
    rsync_word_t local = 1;
    CHECK_OK(rsync_tx_run(increment, &local));
    CHECK_EQ(local, 2);
}

static void check_every_call(rsync_tx_t *tx, int error)
{
    rsync_word_t value = 5;
    void *block = NULL;
    CHECK_ERROR(rsync_tx_read(tx, &x, &value), error);
    CHECK_ERROR(rsync_tx_write(tx, &x, 1), error);
    CHECK_ERROR(rsync_tx_cancel(tx, DECLINED), error);
    CHECK_ERROR(rsync_tx_retry(tx), error);
    CHECK_ERROR(rsync_tx_orelse(tx, increment, &x, increment, &x), error);
    CHECK_ERROR(rsync_tx_alloc(tx, 8, &block), error);
    CHECK_ERROR(rsync_tx_free(tx, &value), error);
    CHECK(value == 5 && block == NULL && x == 0);
}

static int use_foreign_handle(void *tx)
{
    check_every_call(tx, EPERM);
    return 0;
}

static rsync_tx_t *kept;

static int lend_handle(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    kept = tx;
    return in_thread(use_foreign_handle, tx);
}

static int run_lend_handle(void *unused)
{
    return rsync_tx_run(lend_handle, unused);
}

TEST(a_handle_is_good_only_in_its_transaction_and_thread)
{
    check_every_call(NULL, EINVAL);
    CHECK_OK(in_thread(run_lend_handle, NULL));
    check_every_call(kept, EPERM);
    CHECK_OK(run_lend_handle(NULL));
    check_every_call(kept, EPERM);
    check_every_call((rsync_tx_t *)((char *)kept + 1), EINVAL);
}

static int misuse_inside(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    CHECK_ERROR(rsync_tx_run(NULL, NULL), EINVAL);
    CHECK_ERROR(rsync_tx_clockrun(increment, &x, CLOCK_MONOTONIC, NULL), EINVAL);
    CHECK_ERROR(rsync_tx_quiesce(), EDEADLK);
    CHECK_ERROR(rsync_tx_tryquiesce(), EDEADLK);
    return increment(tx, &y);
}

TEST(bad_functions_clocks_and_deadlines)
{
    struct timespec good = in_ms(CLOCK_MONOTONIC, 1000), bad = {.tv_nsec = NS_PER_SECOND};
    CHECK_ERROR(rsync_tx_run(NULL, NULL), EINVAL);
    CHECK_ERROR(rsync_tx_tryrun(NULL, NULL), EINVAL);
    CHECK_ERROR(rsync_tx_clockrun(NULL, NULL, CLOCK_MONOTONIC, &good), EINVAL);
    CHECK_ERROR(rsync_tx_clockrun(increment, &x, CLOCK_MONOTONIC, NULL), EINVAL);
    CHECK_ERROR(rsync_tx_clockrun(increment, &x, CLOCK_MONOTONIC, &bad), EINVAL);
    CHECK_ERROR(rsync_tx_clockrun(increment, &x, CLOCK_THREAD_CPUTIME_ID, &good), EINVAL);
    CHECK_ERROR(rsync_tx_clockquiesce(CLOCK_MONOTONIC, NULL), EINVAL);
    CHECK_ERROR(rsync_tx_clockquiesce(CLOCK_MONOTONIC, &bad), EINVAL);
    CHECK_ERROR(rsync_tx_clockquiesce(CLOCK_THREAD_CPUTIME_ID, &good), EINVAL);
    CHECK_OK(rsync_tx_run(misuse_inside, NULL));
    CHECK(x == 0 && y == 1);
}

static void increment_at_exit(void *word)
{
    CHECK_OK(run_increment(word));
}

static int end_with_a_transaction(void *unused)
{
    pthread_key_t later_key;
    CHECK_OK(run_lend_handle(unused));
    CHECK_OK(pthread_key_create(&later_key, increment_at_exit));
    return pthread_setspecific(later_key, &y);
}

TEST(an_ended_thread_leaves_its_state_to_the_next)
{
    CHECK_OK(in_thread(end_with_a_transaction, NULL));
    rsync_tx_t *first = kept;
    CHECK_OK(in_thread(end_with_a_transaction, NULL));
    CHECK(kept == first && y == 2);
}
