#include "objects.h"

#include <sys/mount.h>
#include <sys/resource.h>

TEST(exit_undoes_only_what_asked_for_it)
{
    rsync_semset_t *set = NEW_SET(5, 5, 5);
    struct set_call call = {set, OPS({0, UNDO, -2}, {1, UNDO, 3}, {2, 0, -1})};
    CHECK_OK(in_process(apply_list, &call));
    CHECK_EQ(value_of(set, 0), 5);
    CHECK_EQ(value_of(set, 1), 5);
    CHECK_EQ(value_of(set, 2), 4);
}

TEST(a_killed_holder_wakes_the_waiter_before_it_is_reaped)
{
    rsync_semset_t *set = NEW_SET(1);
    struct task *holder = START_HOLDER(set, {0, UNDO, -1});
    struct task *waiter = START_WAITER(set, {0, 0, -1});
    send_signal(holder, SIGKILL);
    CHECK_OK(finish(waiter));
    kill_process(holder);
    CHECK_EQ(value_of(set, 0), 0);
}

TEST(a_waiter_notices_an_undo_that_came_after_it)
{
    rsync_semset_t *set = NEW_SET(1);
    struct task *waiter = START_WAITER(set, {0, 0, 0});
    struct task *holder = START_HOLDER(set, {0, UNDO, 1});
    CHECK_OK(rsync_semset_apply(set, OPS({0, 0, -1})));
    kill_process(holder);
    CHECK_OK(finish(waiter));
}

TEST(a_list_applied_for_a_waiter_is_that_waiters_to_undo)
{
    rsync_semset_t *set = NEW_SET(0);
    struct task *holder = START_HOLDER(set, {0, UNDO, -1});
    CHECK_OK(rsync_semset_apply(set, OPS({0, 0, 1})));
    CHECK_EQ(value_of(set, 0), 0);
    kill_process(holder);
    CHECK_EQ(value_of(set, 0), 1);
}

static int take_and_execute(void *set)
{
    CHECK_OK(rsync_semset_apply(set, OPS({0, UNDO, -1})));
    execlp("sleep", "sleep", "100", (char *)NULL);
    return errno;
}

TEST(undo_is_kept_across_exec_of_any_program)
{
    rsync_semset_t *set = NEW_SET(1);
    struct task *holder = start_process(take_and_execute, set);
    WAIT_UNTIL(runs_program(holder->id, "sleep"));
    CHECK_EQ(value_of(set, 0), 0);
    struct task *waiter = START_WAITER(set, {0, 0, -1});
    kill_process(holder);
    CHECK_OK(finish(waiter));
}

ROLE(give_one_back)
{
    rsync_semset_t *set;
    CHECK_OK(rsync_semset_open(argument, &set));
    CHECK_EQ(value_of(set, 0), 2);
    return rsync_semset_apply(set, OPS({0, UNDO, 1}));
}

static int take_three_and_execute_role(void *set)
{
    CHECK_OK(rsync_semset_apply(set, OPS({0, UNDO, -3})));
    exec_role("give_one_back", object_name("set"), SAME_AS_CASE);
}

TEST(the_program_after_exec_continues_the_account)
{
    rsync_semset_t *set;
    CHECK_OK(rsync_semset_create(object_name("set"), 0600, 1, (unsigned[]){5}, &set));
    CHECK_OK(in_process(take_three_and_execute_role, set));
    CHECK_EQ(value_of(set, 0), 5);
}

TEST(fork_does_not_inherit_undo)
{
    rsync_semset_t *set = NEW_SET(5);
    struct set_call call = {set, OPS({0, UNDO, -1})};
    CHECK_OK(apply_list(&call));
    CHECK_OK(in_process(apply_list, &call));
    CHECK_EQ(value_of(set, 0), 4);

    pid_t child = _Fork();
    if (child == 0)
        _exit(apply_list(&call));
    CHECK_SYS(waitpid(child, NULL, 0));
    CHECK_EQ(value_of(set, 0), 4);
}

static int take_close_and_stay(void *set)
{
    CHECK_OK(rsync_semset_apply(set, OPS({0, UNDO, -1})));
    CHECK_OK(rsync_semset_close(set));
    stay_until_killed();
}

/* Leaves a child behind, as a daemon does, whose own child then gets this process's id. */
static int pass_id_to_grandchild(void *set)
{
    pid_t id = getpid();
    CHECK_OK(rsync_semset_apply(set, OPS({0, UNDO, -1}, {0, UNDO, 1})));
    if (fork() != 0)
        return 0;
    WAIT_UNTIL(kill(id, 0) != 0);
    sleep_ms(20); /* Start times count in hundredths of a second. */
    CHECK_SYS(dprintf(open("/proc/sys/kernel/ns_last_pid", O_WRONLY), "%d", id - 1));
    CHECK_EQ(start_blocked(take_close_and_stay, set)->id, id);
    _exit((int)value_of(set, 0));
}

static int reuse_an_id(void *)
{
    int status;
    CHECK_SYS(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
    CHECK_SYS(mount("proc", "/proc", "proc", 0, NULL));
    CHECK_OK(in_process(pass_id_to_grandchild, NEW_SET(1)));
    CHECK_SYS(wait(&status));
    return status;
}

static int reuse_an_id_in_new_namespaces(void *unused)
{
    enter_namespace(CLONE_NEWPID | CLONE_NEWNS);
    return in_process(reuse_an_id, unused);
}

TEST(a_process_with_its_ancestors_id_has_its_own_undo)
{
    CHECK_EQ(in_process(reuse_an_id_in_new_namespaces, NULL), 0);
}

/* The second thread cannot open /proc, and so does not learn when its process started. */
static int add_here_and_subtract_without_proc(void *set)
{
    CHECK_OK(rsync_semset_apply(set, OPS({0, UNDO, 1})));
    CHECK_SYS(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0}));
    return in_thread(apply_list, &(struct set_call){set, OPS({0, UNDO, -1})});
}

TEST(threads_share_one_account_even_without_proc)
{
    rsync_semset_t *set = NEW_SET(0);
    CHECK_OK(in_process(add_here_and_subtract_without_proc, set));
    CHECK_EQ(value_of(set, 0), 0);
}

static int take_and_end_first_thread(void *call)
{
    CHECK_OK(apply_list(call));
    CHECK_OK(in_thread(apply_list, call));
    CHECK_OK(rsync_semset_close(((struct set_call *)call)->set));
    start_thread(idle_for_ever, NULL);
    pthread_exit(NULL);
}

TEST(undo_waits_for_the_process_not_a_thread_or_a_close)
{
    rsync_semset_t *set = NEW_SET(2);
    struct set_call call = {set, OPS({0, UNDO, -1})};
    struct task *holder = start_process(take_and_end_first_thread, &call);
    const char *status = formatted("/proc/%d/status", holder->id);
    WAIT_UNTIL(strstr(read_text(status), "zombie"));
    CHECK_EQ(value_of(set, 0), 0);
    kill_process(holder);
    CHECK_EQ(value_of(set, 0), 2);
}

TEST(closing_leaves_another_threads_robust_list_whole)
{
    rsync_semset_t *set = NEW_SET(1);
    struct task *user = blocked(start_thread(apply_list_and_stay, &(struct set_call){set, OPS({0, UNDO, -1})}));
    CHECK_OK(rsync_semset_close(set));
    CHECK_EQ(mapped_objects(), 1);
    CHECK_OK(pthread_cancel(user->thread));
    CHECK_EQ(finish(user), TASK_CANCELLED);

    set = NEW_SET(1);
    CHECK_OK(rsync_semset_apply(set, OPS({0, UNDO, -1})));
    CHECK_OK(rsync_semset_close(set));
    CHECK_EQ(mapped_objects(), 0);
}

static rsync_semset_t *many_sets[2100];

static int take_from_every_set(void *mutex)
{
    CHECK_OK(rsync_waitable_wait(mutex));
    for (size_t i = 0; i < COUNT_OF(many_sets); i++)
        CHECK_OK(rsync_semset_apply(many_sets[i], OPS({0, UNDO, -1})));
    return 0;
}

TEST(more_sets_than_a_robust_list_holds)
{
    rsync_waitable_t *mutex = new_mutex(0);
    for (size_t i = 0; i < COUNT_OF(many_sets); i++)
        many_sets[i] = NEW_SET(1);
    CHECK_OK(in_process(take_from_every_set, mutex));
    for (size_t i = 0; i < COUNT_OF(many_sets); i++)
        CHECK_EQ(value_of(many_sets[i], 0), 1);
    CHECK_ERROR(rsync_waitable_trywait(mutex), EOWNERDEAD);
}
