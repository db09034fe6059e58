/* A client lasts as long as its process. */
#include "allocators.h"

TEST(exit_gives_units_back)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(3, 2);
    CHECK_OK(in_process(join_and_request, NEWCOMER(allocator, 2, 2)));
    CHECK(HAS_AVAILABLE(allocator, 3, 2));
}

TEST(a_killed_holders_waiters_are_served_before_it_is_reaped)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(2);
    struct task *holder = START_RESIDENT(allocator, 2);
    struct task *first = START_VISITOR(allocator, 2), *second = START_VISITOR(allocator, 1);
    send_signal(holder, SIGKILL);
    CHECK_OK(finish(first));
    CHECK_OK(finish(second));
}

TEST(a_waiter_notices_the_death_of_a_process_that_came_after_it)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(2);
    struct client holder = JOIN(allocator, 1);
    CHECK_OK(TRY(holder, 1));
    struct task *waiter = START_REQUEST(JOIN(allocator, 2), 2);
    struct task *latecomer = START_RESIDENT(allocator, 1);
    WAIT_UNTIL(HAS_AVAILABLE(allocator, 0));
    CHECK_OK(LEAVE(holder));
    kill_process(latecomer);
    CHECK_OK(finish(waiter));
}

static int take_one_and_wait_for_two(void *allocator)
{
    struct client client = JOIN(allocator, 3);
    CHECK_OK(TRY(client, 1));
    return REQUEST(client, 2);
}

TEST(a_process_that_dies_waiting_gives_back_what_it_held)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(3);
    CHECK_OK(TRY(JOIN(allocator, 1), 1));
    struct task *victim = start_blocked(take_one_and_wait_for_two, allocator);
    struct task *waiter = START_REQUEST(JOIN(allocator, 2), 2);
    kill_process(victim);
    CHECK_OK(finish(waiter));
}

static int fill_with_clients(void *allocator)
{
    for (size_t i = 0; i < RSYNC_ALLOCATOR_MAX_CLIENTS; i++)
        JOIN(allocator, 1);
    return 0;
}

TEST(dead_clients_make_room)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(1);
    CHECK_OK(in_process(fill_with_clients, allocator));
    CHECK_OK(fill_with_clients(allocator));
}

static int use_parents_client(void *pointer)
{
    struct client *client = pointer;
    CHECK_ERROR(TRY(*client, 1), EPERM);
    CHECK_ERROR(RELEASE(*client, 1), EPERM);
    CHECK_ERROR(LEAVE(*client), EPERM);
    CHECK(HOLDS(*client, 1));
    return TRY(JOIN(client->allocator, 1), 1);
}

TEST(fork_does_not_inherit_a_client)
{
    struct client client = JOIN(NEW_ALLOCATOR(2), 2);
    CHECK_OK(TRY(client, 1));
    CHECK_OK(in_process(use_parents_client, &client));
    CHECK(HOLDS(client, 1) && HAS_AVAILABLE(client.allocator, 1));
}

static rsync_allocator_t *open_by_name(void)
{
    rsync_allocator_t *allocator;
    CHECK_OK(rsync_allocator_open(object_name("allocator"), &allocator));
    return allocator;
}

static rsync_allocator_t *create_by_name(unsigned total)
{
    rsync_allocator_t *allocator;
    CHECK_OK(rsync_allocator_create(object_name("allocator"), 0600, &total, 1, &allocator));
    return allocator;
}

static int take_two_and_close(void *id)
{
    struct client client = JOIN(open_by_name(), 2);
    CHECK_OK(TRY(client, 2));
    *(rsync_client_t *)id = client.id;
    return rsync_allocator_close(client.allocator);
}

TEST(a_client_outlasts_its_thread_and_its_handle)
{
    struct client client = {create_by_name(2), 0};
    CHECK_OK(in_thread(take_two_and_close, &client.id));
    CHECK_ERROR(TRY(JOIN(client.allocator, 1), 1), EAGAIN);
    CHECK_OK(RELEASE(client, 2));
}

ROLE(release_one_and_stay)
{
    struct client client = {open_by_name(), strtoull(argument, NULL, 10)};
    CHECK(HOLDS(client, 2));
    CHECK_OK(RELEASE(client, 1));
    stay_until_killed();
}

static int take_two_and_execute(void *allocator)
{
    struct client client = JOIN(allocator, 2);
    CHECK_OK(TRY(client, 2));
    exec_role("release_one_and_stay", formatted("%ju", (uintmax_t)client.id), SAME_AS_CASE);
}

TEST(a_client_is_kept_across_exec)
{
    rsync_allocator_t *allocator = create_by_name(2);
    struct task *holder = start_process(take_two_and_execute, allocator);
    WAIT_UNTIL(HAS_AVAILABLE(allocator, 1));
    struct task *waiter = START_REQUEST(JOIN(allocator, 2), 2);
    kill_process(holder);
    CHECK_OK(finish(waiter));
}
