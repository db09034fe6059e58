/* Allocating, freeing and taking memory out of the shared data. */
#include "transactions.h"

#include <malloc.h>

/* Each block gets a mapping, which goes when it is freed. */
enum { BLOCK_SIZE = 1 << 20 };

static rsync_word_t shared, x;
static struct gate gate;
static int runs;

__attribute__((constructor)) static void map_every_block(void)
{
    mallopt(M_MMAP_THRESHOLD, BLOCK_SIZE / 2);
}

static size_t live_blocks(void)
{
    return mallinfo2().hblks;
}

static int publish(rsync_tx_t *tx, void *status)
{
    void *block;
    CHECK_OK(rsync_tx_alloc(tx, BLOCK_SIZE, &block));
    *(rsync_word_t *)block = 41;
    increment(tx, block);
    put(tx, &shared, (intptr_t)block);
    return (int)(intptr_t)status;
}

static int unlink_block(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    put(tx, &shared, 0);
    return 0;
}

static int unlink_and_free(rsync_tx_t *tx, void *status)
{
    CHECK_OK(rsync_tx_free(tx, (void *)(intptr_t)get(tx, &shared)));
    unlink_block(tx, NULL);
    return (int)(intptr_t)status;
}

static int run_unlink_and_free(void *status)
{
    return rsync_tx_run(unlink_and_free, status);
}

static void run_many_transactions(void)
{
    for (int i = 0; i < 300; i++)
        CHECK_OK(run_increment(&x));
}

static int publish_and_take(rsync_tx_t *tx, void *word)
{
    publish(tx, NULL);
    return take(tx, word);
}

static int abandon_in_every_way(rsync_tx_t *tx, void *unused)
{
    CHECK_EQ(live_blocks(), 0);
    publish(tx, unused);
    CHECK_EQ(rsync_tx_run(publish, (void *)DECLINED), DECLINED);
    CHECK_OK(rsync_tx_orelse(tx, publish_and_take, &(rsync_word_t){0}, increment, &x));
    CHECK_EQ(live_blocks(), 1);
    if (++runs == 1)
        CHECK(spoil(&x));
    return 0;
}

TEST(only_a_committed_allocation_stays)
{
    CHECK_EQ(rsync_tx_run(publish, (void *)DECLINED), DECLINED);
    CHECK_ERROR(rsync_tx_tryrun(publish_and_take, &x), EAGAIN);
    CHECK_OK(rsync_tx_run(abandon_in_every_way, NULL));
    CHECK_EQ(runs, 2);
    CHECK_EQ(rsync_tx_run(publish, (void *)DECLINED), DECLINED);
    CHECK_EQ(live_blocks(), 1);
    CHECK_EQ(*(rsync_word_t *)(intptr_t)shared, 42);
    free((void *)(intptr_t)shared);
}

static int free_and_think_again(rsync_tx_t *tx, void *unused)
{
    CHECK_EQ(run_unlink_and_free((void *)DECLINED), DECLINED);
    return rsync_tx_free(tx, unused);
}

TEST(only_a_committed_free_happens)
{
    CHECK_OK(rsync_tx_run(publish, NULL));
    CHECK_EQ(run_unlink_and_free((void *)DECLINED), DECLINED);
    CHECK_OK(rsync_tx_run(free_and_think_again, NULL));
    CHECK_OK(rsync_tx_quiesce());
    CHECK_EQ(live_blocks(), 1);
    CHECK_OK(run_unlink_and_free(NULL));
    CHECK_EQ(rsync_tx_run(publish, (void *)DECLINED), DECLINED);
    run_many_transactions();
    CHECK_EQ(live_blocks(), 0);
}

static int publish_and_free(rsync_tx_t *tx, void *status)
{
    publish(tx, NULL);
    return unlink_and_free(tx, status);
}

TEST(a_block_may_come_and_go_in_one_transaction)
{
    CHECK_EQ(rsync_tx_run(publish_and_free, (void *)DECLINED), DECLINED);
    CHECK_OK(rsync_tx_run(publish_and_free, NULL));
    CHECK_OK(rsync_tx_tryquiesce());
    CHECK_EQ(live_blocks(), 0);
}

static int allocate(rsync_tx_t *tx, void *size)
{
    void *block = NULL;
    increment(tx, &x);
    CHECK_OK(rsync_tx_alloc(tx, (size_t)size, &block));
    CHECK(block != NULL);
    return rsync_tx_free(tx, block);
}

TEST(a_failed_allocation_cancels)
{
    errno = ENOTTY;
    CHECK_ERROR(rsync_tx_run(allocate, (void *)(SIZE_MAX / 2)), ENOMEM);
    CHECK(errno == ENOTTY && x == 0);
    CHECK_OK(rsync_tx_run(allocate, (void *)0));
}

static int stop_on_the_way_to_the_block(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    rsync_word_t *block = (rsync_word_t *)(intptr_t)get(tx, &shared);
    if (block == NULL)
        return DECLINED;
    wait_at(&gate);
    CHECK_EQ(get(tx, block), 42);
    return increment(tx, block);
}

static int run_reader(void *unused)
{
    return rsync_tx_run(stop_on_the_way_to_the_block, unused);
}

static struct task *start_stopped_reader(void)
{
    CHECK_OK(rsync_tx_run(publish, NULL));
    struct task *reader = start_thread(run_reader, NULL);
    WAIT_UNTIL(LOAD(gate.is_reached));
    return reader;
}

TEST(a_free_waits_for_a_doomed_run)
{
    struct task *reader = start_stopped_reader();
    CHECK_OK(run_unlink_and_free(NULL));
    run_many_transactions();
    CHECK_EQ(live_blocks(), 1);
    STORE(gate.is_open, 1);
    CHECK_EQ(finish(reader), DECLINED);
    run_many_transactions();
    CHECK_EQ(live_blocks(), 0);
}

TEST(what_an_ended_thread_could_not_free_is_freed_later)
{
    struct task *reader = start_stopped_reader();
    CHECK_OK(in_thread(run_unlink_and_free, NULL));
    CHECK_EQ(live_blocks(), 1);
    STORE(gate.is_open, 1);
    CHECK_EQ(finish(reader), DECLINED);
    CHECK_OK(rsync_tx_quiesce());
    CHECK_EQ(live_blocks(), 0);
    CHECK_OK(rsync_tx_run(publish, NULL));
    CHECK_OK(in_thread(run_unlink_and_free, NULL));
    CHECK_EQ(live_blocks(), 0);
}

TEST(quiescing_waits_for_runs_but_not_for_sleepers)
{
    struct task *sleeper = start_thread(run_take, &x), *reader = start_stopped_reader();
    wait_until_blocked(sleeper);
    CHECK_OK(rsync_tx_run(unlink_block, NULL));
    CHECK_ERROR(rsync_tx_tryquiesce(), EBUSY);
    struct timespec deadline = in_ms(CLOCK_REALTIME, 10);
    CHECK_ERROR(rsync_tx_clockquiesce(CLOCK_REALTIME, &deadline), ETIMEDOUT);
    CHECK(has_passed(CLOCK_REALTIME, deadline));
    struct task *owner = start_thread(run_quiesce, NULL);
    wait_until_blocked(owner);
    STORE(gate.is_open, 1);
    CHECK_OK(finish(owner));
    CHECK_EQ(finish(reader), DECLINED);
    CHECK_OK(run_increment(&x));
    CHECK_OK(finish(sleeper));
}

struct node {
    rsync_word_t value, negated;
};

static int replace_node(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    struct node *old = (struct node *)(intptr_t)get(tx, &shared);
    rsync_word_t value = old == NULL ? 0 : get(tx, &old->value);
    CHECK(old == NULL || get(tx, &old->negated) == -value);
    void *new;
    CHECK_OK(rsync_tx_alloc(tx, sizeof *old, &new));
    *(struct node *)new = (struct node){value + 1, -value - 1};
    put(tx, &shared, (intptr_t)new);
    return rsync_tx_free(tx, old);
}

enum { THREADS = 4, REPLACEMENTS = 50000 };

static int keep_replacing(void *unused)
{
    for (int i = 0; i < REPLACEMENTS; i++)
        CHECK_OK(rsync_tx_run(replace_node, unused));
    return 0;
}

/* `free` overwrites both words of a node. */
TEST(racing_threads_never_read_a_freed_block)
{
    struct task *threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        threads[i] = start_thread(keep_replacing, NULL);
    for (int i = 0; i < THREADS; i++)
        CHECK_OK(finish(threads[i]));
    CHECK_EQ(((struct node *)(intptr_t)shared)->value, THREADS * REPLACEMENTS);
    CHECK_OK(rsync_tx_quiesce());
    CHECK_LT(mallinfo2().uordblks, 200000);
}

static int free_a_small_block(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    return allocate(tx, (void *)8);
}

TEST(what_an_ended_thread_freed_goes_with_the_frees_of_others)
{
    struct task *reader = start_stopped_reader();
    CHECK_OK(in_thread(run_unlink_and_free, NULL));
    STORE(gate.is_open, 1);
    CHECK_EQ(finish(reader), DECLINED);
    CHECK_OK(rsync_tx_run(free_a_small_block, NULL));
    run_many_transactions();
    CHECK_EQ(live_blocks(), 0);
}
