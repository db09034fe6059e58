/* Starvation, and threads that stop at bad moments. */
#include "stepping.h"
#include "transactions.h"

static rsync_word_t x, y, z;
static struct gate gate;
static int runs, is_over;

/* Stands for a transaction so long that some writer always commits during it. */
static int lose_while_possible(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    runs++;
    rsync_word_t seen = get(tx, &x);
    spoil(&x);
    put(tx, &y, seen);
    return 0;
}

TEST(a_transaction_that_always_meets_a_writer_commits)
{
    for (int round = 0; round < 2; round++) {
        runs = 0;
        CHECK_OK(rsync_tx_run(lose_while_possible, NULL));
        CHECK_LE(runs, 6);
        CHECK_EQ(y, x);
    }
}

static int stop_with_priority(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    gain_priority(tx, &x);
    wait_at(&gate);
    put(tx, &y, get(tx, &x));
    return 0;
}

static int run_stop_with_priority(void *unused)
{
    return rsync_tx_run(stop_with_priority, unused);
}

static int read_only(rsync_tx_t *tx, void *word)
{
    get(tx, word);
    return 0;
}

TEST(priority_holds_back_only_writers_of_what_it_read)
{
    struct task *holder = start_thread(run_stop_with_priority, NULL);
    WAIT_UNTIL(LOAD(gate.is_reached));
    CHECK_OK(rsync_tx_run(read_only, &x));
    CHECK_OK(run_increment(&z));
    CHECK_ERROR(rsync_tx_tryrun(increment, &x), EBUSY);
    CHECK_ERROR(run_for_ms(increment, &x, 10), ETIMEDOUT);
    struct task *writer = start_thread(run_increment, &x);
    wait_until_blocked(writer);
    STORE(gate.is_open, 1);
    CHECK_OK(finish(holder));
    CHECK_OK(finish(writer));
    CHECK_EQ(x, y + 1);
}

static int take_with_priority(rsync_tx_t *tx, void *word)
{
    if (get(tx, word) == 0) {
        gain_priority(tx, &x);
        STORE(gate.is_reached, 1);
    }
    return take(tx, word);
}

static int run_take_with_priority(void *word)
{
    return rsync_tx_run(take_with_priority, word);
}

TEST(a_retry_gives_priority_up)
{
    struct task *taker = start_thread(run_take_with_priority, &y);
    WAIT_UNTIL(LOAD(gate.is_reached));
    wait_until_blocked(taker);
    CHECK_OK(run_increment(&y));
    CHECK_OK(finish(taker));
}

enum { WORDS = 20000, AUDITS = 10 };
static rsync_word_t words[WORDS];

static int move_one(rsync_tx_t *tx, void *seed)
{
    rsync_word_t *from = &words[random_below(seed, 4)], *to = &words[WORDS - 1];
    put(tx, from, get(tx, from) - 1);
    return increment(tx, to);
}

static int audit(rsync_tx_t *tx, void *attempts)
{
    rsync_word_t sum = 0;
    CHECK_LE(++*(int *)attempts, 6);
    for (int i = 0; i < WORDS; i++) {
        sum += get(tx, &words[i]);
        if (i == WORDS / 2)
            sleep_us(200);
    }
    CHECK_EQ(sum, 0);
    return 0;
}

static int keep_moving(void *moves)
{
    for (uint64_t seed = 1; !LOAD(is_over); ADD(*(int *)moves, 1))
        CHECK_OK(rsync_tx_run(move_one, &seed));
    return 0;
}

static int keep_auditing(void *audits)
{
    for (; !LOAD(is_over); ADD(*(int *)audits, 1))
        CHECK_OK(rsync_tx_run(audit, &(int){0}));
    return 0;
}

TEST(long_readers_and_busy_writers_all_get_on)
{
    int counts[5] = {0};
    struct task *tasks[COUNT_OF(counts)];
    for (size_t i = 0; i < COUNT_OF(tasks); i++)
        tasks[i] = start_thread(i < 2 ? keep_moving : keep_auditing, &counts[i]);
    for (int round = 0; round < AUDITS; round++) {
        for (size_t i = 0; i < COUNT_OF(tasks); i++) {
            int before = LOAD(counts[i]);
            WAIT_UNTIL(LOAD(counts[i]) > before);
        }
    }
    STORE(is_over, 1);
    for (size_t i = 0; i < COUNT_OF(tasks); i++)
        CHECK_OK(finish(tasks[i]));
}

static sem_t commit_wanted, commit_done;
static int steps;

static int try_on_demand(void *word)
{
    while (sem_wait(&commit_wanted) == 0) {
        try_increment(word);
        CHECK_SYS(sem_post(&commit_done));
    }
    return 0;
}

/* Far more often than the read set can be checked. */
static void commit_now_and_then(void)
{
    CHECK_LT(steps, 50000);
    if (steps++ % 150 == 0) {
        CHECK_SYS(sem_post(&commit_wanted));
        CHECK_SYS(sem_wait(&commit_done));
    }
}

static const struct access {
    const char *name;
    bool is_write;
} accesses[] = {{"read", false}, {"blind_write", true}};

static int read_many_then_use_x(rsync_tx_t *tx, void *access)
{
    stop_stepping();
    for (int i = 0; i < 100; i++)
        get(tx, &words[i]);
    start_stepping(commit_now_and_then);
    if (((const struct access *)access)->is_write)
        put(tx, &x, 0);
    else
        get(tx, &x);
    return 0;
}

TEST_EACH(a_word_that_is_always_newer_cannot_starve_an_access, accesses, with_options("spin=off"))
{
    CHECK_SYS(sem_init(&commit_wanted, 0, 0));
    CHECK_SYS(sem_init(&commit_done, 0, 0));
    start_thread(try_on_demand, &x);
    CHECK_OK(rsync_tx_run(read_many_then_use_x, (void *)variant));
    stop_stepping();
    CHECK_GE(steps, 2000);
}

static rsync_word_t *guarded;

static void stop_and_unguard(int number)
{
    (void)number;
    wait_at(&gate);
    CHECK_SYS(mprotect(guarded, sizeof *guarded, PROT_READ | PROT_WRITE));
}

static int increment_three(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    return increment(tx, &x) + increment(tx, guarded) + increment(tx, &y);
}

static int run_increment_three(void *unused)
{
    return rsync_tx_run(increment_three, unused);
}

static int overwrite(rsync_tx_t *tx, void *word)
{
    put(tx, &z, -1);
    put(tx, word, -1);
    return 0;
}

TEST(others_sleep_behind_a_commit_that_has_stopped)
{
    guarded = mmap(NULL, sizeof *guarded, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    handle_signal(SIGSEGV, stop_and_unguard, 0);
    struct task *committer = start_thread(run_increment_three, NULL);
    WAIT_UNTIL(LOAD(gate.is_reached));
    CHECK(LOAD(x) == 1 && LOAD(y) == 0);
    CHECK_ERROR(rsync_tx_tryrun(read_only, &x), EBUSY);
    CHECK_ERROR(run_for_ms(read_only, &y, 5), ETIMEDOUT);
    CHECK_ERROR(run_for_ms(overwrite, &y, 5), ETIMEDOUT);
    CHECK_ERROR(rsync_tx_tryquiesce(), EBUSY);
    struct task *waiter = start_thread(run_increment, &y);
    wait_until_blocked(waiter);
    CHECK_OK(run_increment(&z));
    int64_t start = now_ns(), used = cpu_ns(waiter);
    sleep_ms(200);
    CHECK_LT(cpu_ns(waiter) - used, (now_ns() - start) / 5);
    STORE(gate.is_open, 1);
    CHECK_OK(finish(committer));
    CHECK_OK(finish(waiter));
    CHECK(x == 1 && y == 2 && z == 1);
}
