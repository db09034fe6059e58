/* A child of `fork` inherits other threads' transactions at any stage. */
#include "stepping.h"
#include "transactions.h"

static rsync_word_t x, y, z;
static struct gate gate;

static int check_and_increment_both(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    CHECK_EQ(get(tx, &y), get(tx, &x));
    return increment(tx, &x) + increment(tx, &y);
}

static int use_both(void *unused)
{
    CHECK_OK(rsync_tx_run(check_and_increment_both, unused));
    return rsync_tx_quiesce();
}

static int look_at_both(void *unused)
{
    CHECK_OK(rsync_tx_quiesce());
    CHECK_EQ(x, y);
    return use_both(unused);
}

static sem_t stopped, resumed;
static int is_committed;

static void stop_for_a_fork(void)
{
    CHECK_SYS(sem_post(&stopped));
    CHECK_SYS(sem_wait(&resumed));
}

static int step_into_commit(rsync_tx_t *tx, void *unused)
{
    check_and_increment_both(tx, unused);
    start_stepping(stop_for_a_fork);
    return 0;
}

static int commit_in_steps(void *unused)
{
    CHECK_OK(rsync_tx_run(step_into_commit, unused));
    stop_stepping();
    STORE(is_committed, 1);
    return sem_post(&stopped);
}

TEST(a_child_sees_all_of_a_commit_or_none_at_every_instruction)
{
    CHECK_SYS(sem_init(&stopped, 0, 0));
    CHECK_SYS(sem_init(&resumed, 0, 0));
    struct task *committer = start_thread(commit_in_steps, NULL);
    int steps = 0, torn = 0;
    while (sem_wait(&stopped) == 0 && !LOAD(is_committed)) {
        torn += LOAD(x) != LOAD(y);
        CHECK_OK(in_process(steps++ % 2 == 0 ? use_both : look_at_both, NULL));
        CHECK_SYS(sem_post(&resumed));
    }
    CHECK_OK(finish(committer));
    CHECK_GE(torn, 2);
}

static int stop_with_priority(rsync_tx_t *tx, void *unused)
{
    (void)unused;
    gain_priority(tx, &z);
    increment(tx, &x);
    wait_at(&gate);
    return increment(tx, &y);
}

static int run_stop_with_priority(void *unused)
{
    return rsync_tx_run(stop_with_priority, unused);
}

static int commit_with_priority(rsync_tx_t *tx, void *unused)
{
    gain_priority(tx, &z);
    return check_and_increment_both(tx, unused);
}

static int use_everything(void *unused)
{
    CHECK_OK(run_increment(&z));
    CHECK_OK(rsync_tx_run(commit_with_priority, unused));
    return look_at_both(unused);
}

TEST(a_child_is_not_held_up_by_a_run_with_priority_or_its_waiters)
{
    struct task *holder = start_thread(run_stop_with_priority, NULL);
    WAIT_UNTIL(LOAD(gate.is_reached));
    struct task *writer = start_thread(run_increment, &z);
    wait_until_blocked(writer);
    CHECK_OK(in_process(use_everything, NULL));
    STORE(gate.is_open, 1);
    CHECK_OK(finish(holder));
    CHECK_OK(finish(writer));
}

static int fork_with_priority(rsync_tx_t *tx, void *child)
{
    gain_priority(tx, &z);
    increment(tx, &x);
    *(pid_t *)child = fork();
    CHECK(!spoil(&z));
    return increment(tx, &y);
}

TEST(a_transaction_that_forks_goes_on_in_both_processes)
{
    pid_t child;
    int status;
    CHECK_OK(rsync_tx_run(fork_with_priority, &child));
    CHECK(x == 1 && y == 1);
    CHECK_OK(use_everything(NULL));
    if (child == 0)
        _exit(0);
    CHECK_EQ(waitpid(child, &status, 0), child);
    CHECK_EQ(status, 0);
}
