// Cancellation and exceptions, as C++ code sees them pass through the library.
#include "test.h"

#include <cxxabi.h>
#include <threads.h>

namespace {

pthread_mutex_t mutex = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
pthread_cond_t condvar = PTHREAD_COND_INITIALIZER;
sem_t semaphore;
pthread_once_t once = PTHREAD_ONCE_INIT;
once_flag c11_once = ONCE_FLAG_INIT;
const timespec far_off = {LONG_MAX, 0};
int destructors_run;
int unwinds_caught;

struct Guard {
    Guard() { CHECK_OK(pthread_mutex_lock(&mutex)); }
    ~Guard()
    {
        CHECK_OK(pthread_mutex_unlock(&mutex));
        destructors_run++;
    }
};

void wait_on_condvar()
{
    while (true)
        CHECK_OK(pthread_cond_wait(&condvar, &mutex));
}

const struct Wait {
    const char *name;
    void (*block)();
} waits[] = {
    {"cond_wait", wait_on_condvar},
    {"cond_timedwait", [] { pthread_cond_timedwait(&condvar, &mutex, &far_off); }},
    {"cond_clockwait", [] { pthread_cond_clockwait(&condvar, &mutex, CLOCK_MONOTONIC, &far_off); }},
    {"sem_wait", [] { sem_wait(&semaphore); }},
    {"sem_timedwait", [] { sem_timedwait(&semaphore, &far_off); }},
    {"sem_clockwait", [] { sem_clockwait(&semaphore, CLOCK_MONOTONIC, &far_off); }},
    {"pthread_once", [] { pthread_once(&once, wait_on_condvar); }},
    {"call_once", [] { call_once(&c11_once, wait_on_condvar); }},
};

struct Victim {
    const Wait *wait;
    int cancel_type;
};

int block_under_guard(void *pointer)
{
    auto victim = static_cast<const Victim *>(pointer);
    Guard guard;
    try {
        CHECK_OK(pthread_setcanceltype(victim->cancel_type, nullptr));
        victim->wait->block();
    } catch (abi::__forced_unwind &) {
        unwinds_caught++;
        throw;
    }
    return 0;
}

void cancel_and_check(Victim victim, int delay_us)
{
    destructors_run = unwinds_caught = 0;
    task *thread = start_thread(block_under_guard, &victim);
    if (delay_us < 0)
        wait_until_blocked(thread);
    spin_us(delay_us);
    CHECK_OK(pthread_cancel(thread->thread));
    CHECK_EQ(finish(thread), TASK_CANCELLED);
    CHECK_EQ(unwinds_caught, 1);
    CHECK_EQ(destructors_run, 1);
}

constexpr int ONCE_BLOCKED = -1;

} // namespace

TEST_EACH(deferred_cancel_at_any_moment_runs_destructors, waits)
{
    uint64_t seed = 1;
    CHECK_SYS(sem_init(&semaphore, 0, 0));
    cancel_and_check({variant, PTHREAD_CANCEL_DEFERRED}, ONCE_BLOCKED);
    for (int round = 0; round < 100; round++)
        cancel_and_check({variant, PTHREAD_CANCEL_DEFERRED}, random_below(&seed, 60));
    CHECK_OK(pthread_cond_destroy(&condvar));
    CHECK_OK(pthread_mutex_destroy(&mutex));
}

TEST_EACH(asynchronous_cancel_runs_destructors, waits)
{
    CHECK_SYS(sem_init(&semaphore, 0, 0));
    cancel_and_check({variant, PTHREAD_CANCEL_ASYNCHRONOUS}, ONCE_BLOCKED);
    CHECK_OK(pthread_cond_destroy(&condvar));
}

namespace {

const struct Once {
    const char *name;
    void (*call)(void (*)());
} onces[] = {
    {"pthread_once", [](void (*initialise)()) { CHECK_OK(pthread_once(&once, initialise)); }},
    {"call_once", [](void (*initialise)()) { call_once(&c11_once, initialise); }},
};

const Once *chosen;
task *rival;
int successes;

int initialise_successfully(void *)
{
    chosen->call([] { successes++; });
    return 0;
}

bool throws(void (*initialise)())
{
    try {
        chosen->call(initialise);
    } catch (int) {
        return true;
    }
    return false;
}

int throw_then_be_cancelled(void *)
{
    CHECK(throws([] { throw 1; }));
    CHECK_OK(initialise_successfully(nullptr));
    CHECK_OK(pthread_cancel(pthread_self()));
    pthread_testcancel();
    return 0;
}

} // namespace

TEST_EACH(throwing_initialiser_hands_over_to_a_waiter, onces)
{
    chosen = variant;
    CHECK(throws([] {
        rival = blocked(start_thread(initialise_successfully, nullptr));
        throw 1;
    }));
    CHECK_OK(finish(rival));
    CHECK(!throws([] { throw 1; }));
    CHECK_EQ(successes, 1);
}

// A handler left registered by the throw would run now, on a dead frame.
TEST_EACH(throwing_initialiser_leaves_no_clean_up_behind, onces)
{
    chosen = variant;
    CHECK_EQ(in_thread(throw_then_be_cancelled, nullptr), TASK_CANCELLED);
    CHECK_OK(initialise_successfully(nullptr));
    CHECK_EQ(successes, 1);
}
