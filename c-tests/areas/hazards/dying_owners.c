/* The owner of a robust mutex dies in every way, and at every instruction. */
#include "objects.h"
#include "stepping.h"

static bool is_robust_and_shared(const struct mutex_kind *kind)
{
    return kind->robust && kind->shared;
}

static bool is_plainly_robust_and_shared(const struct mutex_kind *kind)
{
    return is_robust_and_shared(kind) && kind->type == PTHREAD_MUTEX_NORMAL;
}

/* Gives 0 or EOWNERDEAD, and leaves the mutex free and consistent. */
static int pass_and_repair(void *mutex)
{
    int error = pthread_mutex_lock(mutex);
    if (error != 0) {
        CHECK_ERROR(error, EOWNERDEAD);
        CHECK_OK(pthread_mutex_consistent(mutex));
    }
    CHECK_OK(pthread_mutex_unlock(mutex));
    return error;
}

static struct task *start_sleeper(pthread_mutex_t *mutex)
{
    return blocked(start_thread(pass_and_repair, mutex));
}

enum death { NOT_YET, THREAD_EXIT, CANCELLATION, PROCESS_EXIT, EXEC, KILL };

struct owner {
    pthread_mutex_t mutex;
    int is_holding;
    enum death death;
};

ROLE(linger)
{
    return pause();
}

static int hold_until_told(void *pointer)
{
    struct owner *owner = pointer;
    CHECK_OK(pthread_mutex_lock(&owner->mutex));
    STORE(owner->is_holding, true);
    WAIT_UNTIL(LOAD(owner->death) != NOT_YET);
    if (owner->death == EXEC)
        exec_role("linger", NULL, SAME_AS_CASE);
    if (owner->death == KILL)
        raise(SIGKILL);
    if (owner->death == CANCELLATION)
        CHECK_OK(pthread_cancel(pthread_self()));
    pthread_testcancel();
    return 0;
}

TEST_EACH(sleepers_survive_each_kind_of_death, mutex_kinds, only_if(is_robust_and_shared(variant)))
{
    for (enum death death = THREAD_EXIT; death <= KILL; death++) {
        struct owner *owner = SHARED(struct owner);
        init_mutex(&owner->mutex, variant);
        start_peer(death >= PROCESS_EXIT, hold_until_told, owner);
        WAIT_UNTIL(LOAD(owner->is_holding));
        struct task *first = start_sleeper(&owner->mutex);
        struct task *second = start_sleeper(&owner->mutex);
        STORE(owner->death, death);
        CHECK_EQ(finish_soon(first) + finish_soon(second), EOWNERDEAD);
    }
}

struct stepped {
    pthread_mutex_t mutex;
    int steps_left;
    int is_holding;
    int may_unlock;
    int has_unlocked;
};

static struct stepped *stepped;

static void die_at_the_chosen_step(void)
{
    if (--stepped->steps_left < 0)
        raise(SIGKILL);
}

static int lock_and_unlock_stepwise(void *)
{
    CHECK_OK(lock_and_unlock(&stepped->mutex));
    start_stepping(die_at_the_chosen_step);
    pthread_mutex_lock(&stepped->mutex);
    pthread_mutex_unlock(&stepped->mutex);
    stepped->has_unlocked = true;
    return raise(SIGKILL);
}

static void reap_killed(struct task *victim)
{
    WAIT_UNTIL(is_finished(victim));
    kill_process(victim);
}

TEST_EACH(killed_at_each_instruction_of_lock_and_unlock, mutex_kinds, time_limit(60),
          only_if(is_plainly_robust_and_shared(variant)))
{
    stepped = SHARED(struct stepped);
    init_mutex(&stepped->mutex, variant);
    int deaths_reported = 0;
    for (int step = 0; !stepped->has_unlocked; step++) {
        stepped->steps_left = step;
        reap_killed(start_process(lock_and_unlock_stepwise, NULL));
        deaths_reported += finish_soon(start_thread(pass_and_repair, &stepped->mutex)) == EOWNERDEAD;
    }
    CHECK_GE(deaths_reported, 1);
}

static int unlock_stepwise(void *)
{
    CHECK_OK(pthread_mutex_lock(&stepped->mutex));
    STORE(stepped->is_holding, true);
    WAIT_UNTIL(LOAD(stepped->may_unlock));
    start_stepping(die_at_the_chosen_step);
    pthread_mutex_unlock(&stepped->mutex);
    stepped->has_unlocked = true;
    return raise(SIGKILL);
}

TEST_EACH(killed_at_each_instruction_of_waking_sleepers, mutex_kinds, time_limit(60),
          only_if(is_plainly_robust_and_shared(variant)))
{
    stepped = SHARED(struct stepped);
    init_mutex(&stepped->mutex, variant);
    for (int step = 0; !stepped->has_unlocked; step++) {
        stepped->steps_left = step;
        stepped->is_holding = stepped->may_unlock = false;
        struct task *victim = start_process(unlock_stepwise, NULL);
        WAIT_UNTIL(LOAD(stepped->is_holding));
        struct task *first = start_sleeper(&stepped->mutex);
        struct task *second = start_sleeper(&stepped->mutex);
        STORE(stepped->may_unlock, true);
        reap_killed(victim);
        CHECK_LE(finish_soon(first) + finish_soon(second), EOWNERDEAD);
    }
}

/* The unlock wakes the victim, which dies before it can run while the mutex is held again. */
TEST_EACH(woken_waiter_dies_before_it_locks, mutex_kinds,
          only_if(is_plainly_robust_and_shared(variant)),
          glibc_differs(variant->protocol == PTHREAD_PRIO_NONE ? "forgets the next sleeper" : NULL,
                        "is_finished(sleeper)"),
          needs_rechecks())
{
    pin_to_one_cpu();
    pthread_mutex_t *mutex = new_held_mutex(variant);
    struct task *victim = blocked(start_process(pass_and_repair, mutex));
    struct task *sleeper = start_sleeper(mutex);
    set_priority(10);
    CHECK_OK(pthread_mutex_unlock(mutex));
    bool is_retaken = pthread_mutex_trylock(mutex) == 0;
    kill_process(victim);
    if (is_retaken)
        CHECK_OK(pthread_mutex_unlock(mutex));
    finish_soon(sleeper);
}

struct account {
    pthread_mutex_t mutex;
    int is_mid_update;
    int updates;
};

static void update(struct account *account)
{
    int error = pthread_mutex_lock(&account->mutex);
    if (error == EOWNERDEAD) {
        STORE(account->is_mid_update, false);
        error = pthread_mutex_consistent(&account->mutex);
    }
    CHECK_OK(error);
    CHECK_EQ(ADD(account->is_mid_update, 1), 1);
    ADD(account->updates, 1);
    STORE(account->is_mid_update, false);
    CHECK_OK(pthread_mutex_unlock(&account->mutex));
}

static int update_for_ever(void *account)
{
    while (account != NULL)
        update(account);
    return 0;
}

TEST_EACH(killed_at_random_under_contention, mutex_kinds, only_if(is_robust_and_shared(variant)),
          time_limit(60))
{
    struct account *account = SHARED(struct account);
    uint64_t seed = 1;
    init_mutex(&account->mutex, variant);
    for (int round = 0; round < 30; round++) {
        int before = LOAD(account->updates);
        struct task *first = start_process(update_for_ever, account);
        struct task *second = start_process(update_for_ever, account);
        WAIT_UNTIL(LOAD(account->updates) != before);
        sleep_us(random_below(&seed, 300));
        kill_process(first);
        before = LOAD(account->updates);
        WAIT_UNTIL(LOAD(account->updates) != before);
        kill_process(second);
        update(account);
    }
}
