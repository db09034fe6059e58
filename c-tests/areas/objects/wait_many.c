#include "objects.h"
#include "small_stack.h"

enum { MOST = RSYNC_WAITABLE_MAX_OBJECTS };

TEST(any_takes_the_first_ready_object_and_no_other)
{
    rsync_waitable_t *objects[] = {new_event(0), new_semaphore(1, 1), new_event(SIGNALLED)};
    size_t index;
    CHECK_OK(rsync_waitable_trywaitany(objects, 3, &index));
    CHECK_EQ(index, 1);
    CHECK_OK(rsync_waitable_trywaitany(objects, 3, &index));
    CHECK_EQ(index, 2);
    CHECK_ERROR(rsync_waitable_trywaitany(objects, 3, &index), EAGAIN);
}

TEST(any_gives_back_what_it_was_handed_in_vain)
{
    rsync_waitable_t *first = new_event(0);
    rsync_waitable_t *second = new_semaphore(0, 1);
    rsync_waitable_t *was_reset = new_event(0);
    for (int round = 0; round < 30; round++) {
        struct task *waiter = START_ANY(first, second, was_reset);
        CHECK_OK(rsync_waitable_set(first));
        CHECK_OK(rsync_waitable_release(second, 1, NULL));
        CHECK_OK(rsync_waitable_set(was_reset));
        CHECK_OK(rsync_waitable_reset(was_reset));
        CHECK_EQ(finish(waiter), 0);
        CHECK_EQ(drain(second), 1);
        CHECK_EQ(drain(first) + drain(was_reset), 0);
    }
}

TEST(all_takes_nothing_until_it_can_take_everything)
{
    rsync_waitable_t *mutex = new_mutex(0);
    rsync_waitable_t *semaphore = new_semaphore(1, 1);
    rsync_waitable_t *event = new_event(0);
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 10);
    CHECK_ERROR(rsync_waitable_trywaitall(OBJECTS(mutex, semaphore, event), NULL), EAGAIN);
    CHECK_ERROR(rsync_waitable_clockwaitall(OBJECTS(mutex, semaphore, event), NULL,
                                            CLOCK_MONOTONIC, &deadline), ETIMEDOUT);
    struct task *waiter = START_ALL(mutex, semaphore, event);
    CHECK_OK(rsync_waitable_trywait(mutex));
    CHECK_OK(rsync_waitable_set(event));
    CHECK_OK(rsync_waitable_trywaitall(OBJECTS(mutex, semaphore, event), NULL));
    CHECK_OK(rsync_waitable_set(event));
    CHECK_OK(rsync_waitable_release(semaphore, 1, NULL));
    CHECK_OK(rsync_waitable_unlock(mutex));
    wait_until_blocked(waiter);
    CHECK_OK(rsync_waitable_unlock(mutex));
    CHECK_EQ(finish(waiter), 0);
    CHECK_EQ(drain(semaphore) + drain(event), 0);
}

TEST(all_of_one_keeps_its_place_in_the_queue)
{
    rsync_waitable_t *event = new_event(0);
    struct task *first = START_ALL(event);
    struct task *second = START_ANY(event);
    CHECK_OK(rsync_waitable_set(event));
    CHECK_EQ(finish(first), 0);
    CHECK_OK(rsync_waitable_set(event));
    CHECK_EQ(finish(second), 0);
}

static int take_all_and_stay(void *group)
{
    CHECK_EQ(wait_for_all(group), 0);
    stay_until_killed();
}

TEST(sixty_four_mutexes_whose_owner_is_killed)
{
    rsync_waitable_t *mutexes[MOST];
    for (int i = 0; i < MOST; i++)
        mutexes[i] = new_mutex(0);
    struct task *owner = start_blocked(take_all_and_stay, &(struct group){mutexes + 9, MOST - 9});
    struct task *waiter = start_blocked(wait_for_all, &(struct group){mutexes, MOST});
    kill_process(owner);
    CHECK_EQ(finish(waiter), ABANDONED + 9);
}

TEST(any_of_sixty_four_says_which)
{
    rsync_waitable_t *events[MOST];
    for (int i = 0; i < MOST; i++)
        events[i] = new_event(0);
    struct task *first = start_blocked(wait_for_any, &(struct group){events, MOST});
    struct task *second = start_blocked(wait_for_any, &(struct group){events, MOST});
    CHECK_OK(rsync_waitable_set(events[MOST - 1]));
    CHECK_EQ(finish(first), MOST - 1);
    CHECK_OK(rsync_waitable_set(events[31]));
    CHECK_EQ(finish(second), 31);
}

TEST(a_waiter_for_all_does_not_hide_a_death_from_those_behind_it)
{
    rsync_waitable_t *mutex = new_mutex(0);
    rsync_waitable_t *event = new_event(0);
    struct task *for_all = START_ALL(event, mutex);
    struct task *owner = start_blocked(take_and_stay, mutex);
    struct task *for_any = START_ANY(new_event(0), mutex);
    kill_process(owner);
    CHECK_EQ(finish(for_any), ABANDONED + 1);
    CHECK_OK(rsync_waitable_set(event));
    CHECK_EQ(finish(for_all), ABANDONED + 1);
}

TEST(all_wakes_for_a_timer_that_someone_else_took_once)
{
    rsync_waitable_t *timer = new_timer(0);
    rsync_waitable_t *event = new_event(0);
    CHECK_OK(rsync_waitable_arm(timer, &(struct timespec){0}, &(struct timespec){0, 50000000}));
    struct task *waiter = START_ALL(timer, event);
    CHECK_OK(rsync_waitable_wait(timer));
    CHECK_OK(rsync_waitable_set(event));
    CHECK_EQ(finish(waiter), 0);
}

TEST(waiters_do_not_poll, with_options("spin=off"))
{
    rsync_waitable_t *mutex = new_mutex(OWNED);
    rsync_waitable_t *timer = new_timer(0);
    CHECK_OK(rsync_waitable_arm(timer, &(struct timespec){1000, 0}, NULL));
    struct task *for_all = START_ALL(mutex, new_event(SIGNALLED));
    struct task *for_any = START_ANY(mutex, timer, new_semaphore(0, 1));
    sleep_ms(20);
    long before = sleeps_so_far(for_all) + sleeps_so_far(for_any);
    sleep_ms(400);
    /* The count rises just after a task is first seen asleep. */
    CHECK_LE(sleeps_so_far(for_all) + sleeps_so_far(for_any) - before, 1);
}

static void *wait_briefly_for_any(void *events)
{
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 20);
    CHECK_ERROR(rsync_waitable_clockwaitany(events, MOST, NULL, CLOCK_MONOTONIC, &deadline),
                ETIMEDOUT);
    return NULL;
}

TEST(fits_on_the_smallest_stack)
{
    rsync_waitable_t *events[MOST];
    for (int i = 0; i < MOST; i++)
        events[i] = new_event(0);
    on_smallest_stack(wait_briefly_for_any, events);
}

TEST(bad_lists)
{
    const char *name = object_name("semaphore");
    rsync_waitable_t *one;
    rsync_waitable_t *same;
    rsync_waitable_t *too_many[MOST + 1];
    size_t index;
    CHECK_OK(rsync_waitable_create_semaphore(name, 0600, 2, 2, &one));
    CHECK_OK(rsync_waitable_open(name, &same));
    for (size_t i = 0; i < COUNT_OF(too_many); i++)
        too_many[i] = one;
    CHECK_ERROR(rsync_waitable_waitany(too_many, MOST + 1, &index), EINVAL);
    CHECK_ERROR(rsync_waitable_waitany(too_many, 0, &index), EINVAL);
    CHECK_ERROR(rsync_waitable_waitany(NULL, 1, &index), EINVAL);
    CHECK_ERROR(rsync_waitable_waitany(OBJECTS(one, NULL), &index), EINVAL);
    CHECK_ERROR(rsync_waitable_waitall(OBJECTS(one, same), &index), EINVAL);
    CHECK_OK(rsync_waitable_waitany(OBJECTS(new_event(0), same, one), &index));
    CHECK_EQ(index, 1);
    CHECK_EQ(drain(one), 1);
}

enum { FORKS = 4, MEALS = 1000 };

static struct table {
    rsync_waitable_t *forks[FORKS];
    int users[FORKS];
    int seated;
} *table;

static void use_and_return(size_t fork)
{
    CHECK_EQ(ADD(table->users[fork], 1), 1);
    sched_yield();
    ADD(table->users[fork], -1);
    rsync_waitable_t *object = table->forks[fork];
    CHECK_OK(fork == 0   ? rsync_waitable_set(object)
             : fork == 1 ? rsync_waitable_release(object, 1, NULL)
                         : rsync_waitable_unlock(object));
}

static int dine(void *)
{
    uint64_t seed = (uint64_t)ADD(table->seated, 1);
    WAIT_UNTIL(LOAD(table->seated) == 5);
    for (int meal = 0; meal < MEALS; meal++) {
        size_t wanted[2] = {random_below(&seed, FORKS)};
        wanted[1] = (wanted[0] + 1 + random_below(&seed, FORKS - 1)) % FORKS;
        rsync_waitable_t *pair[] = {table->forks[wanted[0]], table->forks[wanted[1]]};
        struct timespec deadline = in_us(CLOCK_MONOTONIC, random_below(&seed, 100));
        size_t index = 0;
        int error = 0;
        switch (random_below(&seed, 3)) {
        case 0:
            CHECK_OK(rsync_waitable_waitall(pair, 2, NULL));
            use_and_return(wanted[1]);
            break;
        case 1:
            CHECK_OK(rsync_waitable_waitany(pair, 2, &index));
            break;
        default:
            error = rsync_waitable_clockwaitany(pair, 2, &index, CLOCK_MONOTONIC, &deadline);
        }
        if (error != ETIMEDOUT) {
            CHECK_OK(error);
            use_and_return(wanted[index]);
        }
    }
    return 0;
}

TEST_EACH(every_kind_of_wait_at_once, spin_settings, with_options(variant->name))
{
    table = SHARED(struct table);
    *table = (struct table){
        .forks = {new_event(SIGNALLED), new_semaphore(1, 1), new_mutex(0), new_mutex(0)}};
    struct task *diners[5];
    for (size_t i = 0; i < COUNT_OF(diners); i++)
        diners[i] = (i < 3 ? start_process : start_thread)(dine, NULL);
    finish_all(diners, COUNT_OF(diners));
    CHECK_OK(rsync_waitable_trywaitall(table->forks, FORKS, NULL));
    CHECK_EQ(drain(table->forks[1]), 0);
}
