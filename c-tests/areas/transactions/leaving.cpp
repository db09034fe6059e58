/* A function that is left by an exception, a jump or the end of its thread. */
#include "transactions.h"

#include <malloc.h>
#include <setjmp.h>

static rsync_word_t x, y;
static sigjmp_buf outside;

static const struct way {
    const char *name;
    void (*leave)();
    int result;
} ways[] = {
    {"exception", [] { throw int{DECLINED}; }, DECLINED},
    {"longjmp", [] { siglongjmp(outside, 1); }, DECLINED},
    {"cancellation", [] { pthread_cancel(pthread_self()), pthread_testcancel(); }, TASK_CANCELLED},
    {"pthread_exit", [] { pthread_exit(PTHREAD_CANCELED); }, TASK_CANCELLED},
};

static int catching(rsync_tx_function_t function, void *argument)
{
    if (sigsetjmp(outside, 1) != 0)
        return DECLINED;
    try {
        return rsync_tx_run(function, argument);
    } catch (int status) {
        return status;
    }
}

static int write_and_leave(rsync_tx_t *tx, void *way)
{
    void *block;
    CHECK_OK(rsync_tx_alloc(tx, 64 << 20, &block));
    increment(tx, &y);
    static_cast<const struct way *>(way)->leave();
    FAIL("still in the function");
}

static int leave_with_priority(rsync_tx_t *tx, void *way)
{
    gain_priority(tx, &x);
    return rsync_tx_run(write_and_leave, way);
}

static void check_nothing_is_left()
{
    CHECK_EQ(y, 0);
    CHECK_EQ(mallinfo2().hblks, 0);
    CHECK_OK(rsync_tx_tryquiesce());
    CHECK_OK(in_thread(try_increment, &x));
}

static int run_and_leave(void *way)
{
    int status = catching(leave_with_priority, way);
    check_nothing_is_left();
    return status;
}

TEST_EACH(leaving_has_no_effect_and_holds_nobody_up, ways)
{
    CHECK_EQ(in_thread(run_and_leave, const_cast<way *>(variant)), variant->result);
    check_nothing_is_left();
    CHECK_OK(in_thread(run_increment, &y));
    CHECK_EQ(y, 1);
}

static int catch_inside(rsync_tx_t *tx, void *way)
{
    put(tx, &y, 10);
    CHECK_EQ(catching(write_and_leave, way), DECLINED);
    CHECK_EQ(get(tx, &y), 10);
    CHECK_EQ(mallinfo2().hblks, 0);
    return take(tx, &x);
}

TEST_EACH(leaving_a_nested_transaction_undoes_only_that, ways, only_if(variant->result == DECLINED))
{
    CHECK_ERROR(rsync_tx_tryrun(catch_inside, const_cast<way *>(variant)), EAGAIN);
    x = 1;
    CHECK_OK(rsync_tx_run(catch_inside, const_cast<way *>(variant)));
    CHECK(x == 0 && y == 10);
}

static int take_until_signalled(void *word)
{
    CHECK_EQ(catching(take, word), DECLINED);
    CHECK_OK(rsync_tx_tryquiesce());
    return run_increment(word);
}

TEST(a_signal_handler_may_jump_out_of_a_retry)
{
    handle_signal(SIGUSR1, [](int) { siglongjmp(outside, 1); }, 0);
    struct task *taker = start_thread(take_until_signalled, &x);
    wait_until_blocked(taker);
    send_signal(taker, SIGUSR1);
    CHECK_OK(finish(taker));
    CHECK_EQ(x, 1);
}

TEST(a_retry_is_no_cancellation_point)
{
    struct task *taker = start_thread(run_take, &x);
    wait_until_blocked(taker);
    CHECK_OK(pthread_cancel(taker->thread));
    CHECK_OK(run_increment(&x));
    CHECK_OK(finish(taker));
    CHECK_EQ(x, 0);
}
