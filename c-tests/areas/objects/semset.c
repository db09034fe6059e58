#include "objects.h"

TEST(a_list_is_all_or_nothing)
{
    rsync_semset_t *set = NEW_SET(1, 0, 5);
    CHECK_ERROR(rsync_semset_tryapply(set, OPS({0, 0, -1}, {1, 0, -1})), EAGAIN);
    CHECK_ERROR(rsync_semset_apply(set, OPS({0, 0, -1}, {2, NOWAIT, 0})), EAGAIN);
    CHECK_ERROR(rsync_semset_apply(set, OPS({0, 0, -1}, {2, 0, 32763})), ERANGE);
    CHECK_EQ(value_of(set, 0), 1);

    struct task *waiter = START_WAITER(set, {0, 0, -1}, {1, 0, -2});
    CHECK_OK(rsync_semset_apply(set, OPS({1, 0, 1})));
    CHECK_EQ(value_of(set, 0), 1);
    CHECK_OK(rsync_semset_apply(set, OPS({1, 0, 1})));
    CHECK_EQ(value_of(set, 0), 0);
    CHECK_OK(finish(waiter));
}

TEST(bad_arguments_change_nothing)
{
    rsync_semset_t *set = NEW_SET(1, 2);
    rsync_semset_t *other;
    rsync_semset_op_t many[RSYNC_SEMSET_MAX_OPS + 1] = {{0, 0, 1}};
    unsigned values[2];
    CHECK_ERROR(rsync_semset_create(NULL, 0, 0, NULL, &other), EINVAL);
    CHECK_ERROR(rsync_semset_create(NULL, 0, RSYNC_SEMSET_MAX_SIZE + 1, NULL, &other), EINVAL);
    CHECK_ERROR(rsync_semset_create(NULL, 0, 1, (unsigned[]){32768}, &other), ERANGE);
    CHECK_ERROR(rsync_semset_apply(set, many, 0), EINVAL);
    CHECK_ERROR(rsync_semset_apply(set, NULL, 1), EINVAL);
    CHECK_ERROR(rsync_semset_apply(set, many, COUNT_OF(many)), E2BIG);
    CHECK_ERROR(rsync_semset_apply(set, many, SIZE_MAX), E2BIG);
    CHECK_ERROR(rsync_semset_apply(set, OPS({0, 0, 1}, {2, 0, 1})), EFBIG);
    CHECK_ERROR(rsync_semset_apply(set, OPS({0, 4, 1})), EINVAL);
    CHECK_ERROR(rsync_semset_apply(set, OPS({0, 0, INT32_MAX})), ERANGE);
    CHECK_ERROR(rsync_semset_tryapply(set, OPS({0, UNDO, INT32_MIN})), ERANGE);
    CHECK_ERROR(rsync_semset_clockapply(set, many, 1, CLOCK_MONOTONIC, NULL), EINVAL);
    CHECK_ERROR(rsync_semset_get(set, 2, values), EINVAL);
    CHECK_ERROR(rsync_semset_get(set, 0, NULL), EINVAL);
    CHECK_ERROR(rsync_semset_set(set, SIZE_MAX, 0), EINVAL);
    CHECK_ERROR(rsync_semset_setall(set, LIST(unsigned, 7, 32768)), ERANGE);
    CHECK_ERROR(rsync_semset_setall(set, LIST(unsigned, 7)), EINVAL);
    CHECK_ERROR(rsync_semset_waiters(set, 2, NULL, NULL), EINVAL);
    CHECK_OK(rsync_semset_getall(set, values, 2));
    CHECK(values[0] == 1 && values[1] == 2);
}

TEST(a_list_that_no_values_allow_is_an_error, time_limit(10))
{
    rsync_semset_t *set = NEW_SET(1, 0);
    CHECK_ERROR(rsync_semset_apply(set, OPS({0, 0, -40000})), ERANGE);
    CHECK_ERROR(rsync_semset_apply(set, OPS({0, 0, -32768})), ERANGE);
    CHECK_ERROR(rsync_semset_apply(set, OPS({0, 0, -20000}, {0, 0, -20000})), ERANGE);
    CHECK_ERROR(rsync_semset_apply(set, OPS({0, 0, 1}, {0, 0, 0})), ERANGE);
    CHECK_ERROR(rsync_semset_apply(set, OPS({0, 0, 0}, {0, 0, -1})), ERANGE);
    CHECK_ERROR(rsync_semset_apply(set, OPS({1, 0, -1}, {0, 0, 40000})), ERANGE);
    CHECK_ERROR(rsync_semset_tryapply(set, OPS({0, 0, -32767}, {1, 0, -32767})), EAGAIN);
    CHECK_ERROR(rsync_semset_tryapply(set, OPS({0, 0, -5}, {0, 0, 0}, {0, 0, 32767})), EAGAIN);
    CHECK(value_of(set, 0) == 1 && value_of(set, 1) == 0);
}

TEST(the_largest_set_and_the_longest_list)
{
    rsync_semset_t *set = new_set(NULL, RSYNC_SEMSET_MAX_SIZE);
    size_t size;
    CHECK_OK(rsync_semset_size(set, &size));
    CHECK_EQ(size, RSYNC_SEMSET_MAX_SIZE);
    rsync_semset_op_t ops[RSYNC_SEMSET_MAX_OPS];
    for (size_t i = 0; i < COUNT_OF(ops); i++)
        ops[i] = (rsync_semset_op_t){RSYNC_SEMSET_MAX_SIZE - 1, 0, -1};
    struct task *waiter = start_blocked(apply_list, &(struct set_call){set, ops, COUNT_OF(ops)});
    CHECK_OK(rsync_semset_set(set, size - 1, COUNT_OF(ops) + 1));
    CHECK_OK(finish(waiter));
    CHECK_EQ(value_of(set, size - 1), 1);
}

TEST(a_zero_that_does_not_last_is_seen)
{
    rsync_semset_t *set = NEW_SET(1);
    struct task *raiser = START_WAITER(set, {0, 0, 0}, {0, 0, 1});
    struct task *observer = START_WAITER(set, {0, 0, 0});
    CHECK_OK(rsync_semset_apply(set, OPS({0, 0, -1})));
    CHECK_EQ(value_of(set, 0), 1);
    CHECK_OK(finish(raiser));
    CHECK_OK(finish(observer));
}

TEST(waiters_are_counted_and_served_in_order)
{
    rsync_semset_t *set = NEW_SET(0);
    struct task *waiters[4];
    for (size_t i = 0; i < COUNT_OF(waiters); i++)
        waiters[i] = START_WAITER(set, {0, 0, -1});
    for (size_t i = 0; i < COUNT_OF(waiters); i++) {
        unsigned for_increase;
        CHECK_OK(rsync_semset_waiters(set, 0, &for_increase, NULL));
        CHECK_EQ(for_increase, COUNT_OF(waiters) - i);
        CHECK_OK(rsync_semset_apply(set, OPS({0, 0, 1})));
        CHECK_OK(finish(waiters[i]));
    }
}

TEST(a_killed_or_suspended_waiter_is_passed_over)
{
    rsync_semset_t *set = NEW_SET(0);
    struct task *killed = START_WAITER(set, {0, 0, -1});
    struct task *suspended = START_WAITER(set, {0, 0, -1});
    struct task *last = START_WAITER(set, {0, 0, -1});
    kill_process(killed);
    suspend(suspended);
    CHECK_OK(rsync_semset_apply(set, OPS({0, 0, 2})));
    CHECK_OK(finish(last));
    CHECK_EQ(value_of(set, 0), 1);
    send_signal(suspended, SIGCONT);
    CHECK_OK(finish(suspended));
    CHECK_EQ(value_of(set, 0), 0);
}

TEST(a_deadline_or_a_signal_withdraws_the_list)
{
    rsync_semset_t *set = NEW_SET(0);
    const clockid_t clocks[] = {CLOCK_MONOTONIC, CLOCK_REALTIME};
    for (size_t i = 0; i < COUNT_OF(clocks); i++) {
        struct timespec deadline = in_ms(clocks[i], 20);
        CHECK_ERROR(rsync_semset_clockapply(set, OPS({0, 0, -1}), clocks[i], &deadline), ETIMEDOUT);
        CHECK(has_passed(clocks[i], deadline));
        CHECK_OK(rsync_semset_clockapply(set, OPS({0, 0, 0}), clocks[i], &deadline));
    }
    handle_signal(SIGUSR1, NULL, SA_RESTART);
    struct task *waiter = START_WAITER(set, {0, 0, -1});
    send_signal(waiter, SIGUSR1);
    CHECK_ERROR(finish(waiter), EINTR);
    CHECK_OK(rsync_semset_apply(set, OPS({0, 0, 1})));
    CHECK_EQ(value_of(set, 0), 1);
}

TEST(removal_wakes_waiters_and_frees_the_name)
{
    const char *name = object_name("set");
    rsync_semset_t *set;
    rsync_semset_t *successor;
    unsigned value;
    CHECK_OK(rsync_semset_create(name, 0600, 1, (unsigned[]){1}, &set));
    struct task *for_increase = START_WAITER(set, {0, 0, -2});
    struct task *for_zero = START_WAITER(set, {0, 0, 0});
    CHECK_OK(rsync_semset_remove(set));
    CHECK_ERROR(finish(for_increase), EIDRM);
    CHECK_ERROR(finish(for_zero), EIDRM);
    CHECK_ERROR(rsync_semset_apply(set, OPS({0, 0, 1})), EIDRM);
    CHECK_ERROR(rsync_semset_get(set, 0, &value), EIDRM);
    CHECK_ERROR(rsync_semset_remove(set), EIDRM);
    CHECK_OK(rsync_semset_close(set));
    CHECK_ERROR(rsync_semset_open(name, &set), ENOENT);

    CHECK_OK(rsync_semset_create(name, 0600, 1, NULL, &set));
    CHECK_OK(rsync_semset_unlink(name));
    CHECK_OK(rsync_semset_create(name, 0600, 1, NULL, &successor));
    CHECK_OK(rsync_semset_remove(set));
    CHECK_OK(rsync_semset_open(name, &successor));
}

TEST(a_thousand_waiters)
{
    rsync_semset_t *set = NEW_SET(0);
    struct set_call call = {set, OPS({0, 0, -1})};
    static struct task *waiters[1000];
    start_all(waiters, COUNT_OF(waiters), AS_THREADS, apply_list, &call);
    unsigned count;
    WAIT_UNTIL(rsync_semset_waiters(set, 0, &count, NULL) == 0 && count == COUNT_OF(waiters));
    CHECK_OK(rsync_semset_set(set, 0, COUNT_OF(waiters)));
    finish_all(waiters, COUNT_OF(waiters));
    CHECK_EQ(value_of(set, 0), 0);
}
