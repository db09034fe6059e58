#include "objects.h"

#include <sys/time.h>

static const struct sharing {
    const char *name;
    bool shared;
} sharings[] = {{"private", false}, {"shared", true}};

static sem_t *new_semaphore(bool shared, unsigned value)
{
    sem_t *semaphore = SHARED(sem_t);
    memset(semaphore, 0xa5, sizeof *semaphore);
    CHECK_SYS(sem_init(semaphore, shared, value));
    return semaphore;
}

static int value_of(sem_t *semaphore)
{
    int value;
    CHECK_SYS(sem_getvalue(semaphore, &value));
    return value;
}

static int take(void *semaphore)
{
    return error_of(sem_wait(semaphore));
}

TEST_EACH(counts, sharings)
{
    sem_t *semaphore = new_semaphore(variant->shared, 2);
    CHECK_SYS(sem_post(semaphore));
    CHECK_EQ(value_of(semaphore), 3);
    CHECK_SYS(sem_wait(semaphore));
    CHECK_SYS(sem_trywait(semaphore));
    CHECK_SYS(sem_timedwait(semaphore, &(struct timespec){0, 0}));
    CHECK_ERRNO(sem_trywait(semaphore), EAGAIN);
    CHECK_EQ(value_of(semaphore), 0);
    CHECK_SYS(sem_destroy(semaphore));
}

TEST_EACH(stops_at_its_maximum, sharings)
{
    sem_t *semaphore = new_semaphore(variant->shared, SEM_VALUE_MAX - 1);
    CHECK_SYS(sem_post(semaphore));
    CHECK_ERRNO(sem_post(semaphore), EOVERFLOW);
    CHECK_EQ(value_of(semaphore), SEM_VALUE_MAX);
    CHECK_SYS(sem_wait(semaphore));
    CHECK_SYS(sem_post(semaphore));
    CHECK_ERRNO(sem_init(semaphore, variant->shared, SEM_VALUE_MAX + 1u), EINVAL);
    CHECK_EQ(value_of(semaphore), SEM_VALUE_MAX);
}

TEST_EACH(burst_of_posts_wakes_as_many_sleepers, sharings)
{
    sem_t *semaphore = new_semaphore(variant->shared, 0);
    struct task *sleepers[8];
    for (size_t i = 0; i < COUNT_OF(sleepers); i++)
        sleepers[i] = blocked(start_peer(variant->shared, take, semaphore));
    CHECK_EQ(value_of(semaphore), 0);
    for (size_t i = 0; i <= COUNT_OF(sleepers); i++)
        CHECK_SYS(sem_post(semaphore));
    finish_all(sleepers, COUNT_OF(sleepers));
    CHECK_EQ(value_of(semaphore), 1);
}

TEST(any_nonzero_pshared_means_shared)
{
    sem_t *semaphore = SHARED(sem_t);
    CHECK_SYS(sem_init(semaphore, -2, 0));
    struct task *sleeper = blocked(start_process(take, semaphore));
    CHECK_SYS(sem_post(semaphore));
    CHECK_OK(finish(sleeper));
}

static sem_t *posted_by_handler;
static int handler_posts;

static void post_from_handler(int)
{
    CHECK_SYS(sem_post(posted_by_handler));
    ADD(handler_posts, 1);
}

TEST(handler_may_post_to_its_own_sleeping_thread)
{
    posted_by_handler = new_semaphore(false, 0);
    handle_signal(SIGUSR1, post_from_handler, SA_RESTART);
    struct task *sleeper = blocked(start_thread(take, posted_by_handler));
    send_signal(sleeper, SIGUSR1);
    CHECK_OK(finish(sleeper));
    CHECK_EQ(value_of(posted_by_handler), 0);
}

/* The process has one thread, so a shortcut for that case is exposed too. */
TEST_EACH(handler_may_post_in_the_middle_of_any_call, sharings)
{
    sem_t *semaphore = posted_by_handler = new_semaphore(variant->shared, 0);
    handle_signal(SIGALRM, post_from_handler, SA_RESTART);
    CHECK_SYS(setitimer(ITIMER_REAL, &(struct itimerval){{0, 100}, {0, 100}}, NULL));
    while (LOAD(handler_posts) < 1000) {
        CHECK_SYS(sem_post(semaphore));
        CHECK_SYS(sem_post(semaphore));
        CHECK_SYS(sem_wait(semaphore));
        CHECK_SYS(sem_trywait(semaphore));
    }
    signal(SIGALRM, SIG_IGN);
    CHECK_EQ(value_of(semaphore), LOAD(handler_posts));
}
