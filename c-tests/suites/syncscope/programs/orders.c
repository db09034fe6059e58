/* Lock orders and misuse. None of these hangs. */
#include "common.h"

static pthread_mutex_t alpha = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t beta = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t left = PTHREAD_RWLOCK_INITIALIZER;
static pthread_rwlock_t right = PTHREAD_RWLOCK_INITIALIZER;

static void nest(pthread_mutex_t *outer, pthread_mutex_t *inner)
{
    pthread_mutex_lock(outer); // @outer
    pthread_mutex_lock(inner); // @inner
    pthread_mutex_unlock(inner);
    pthread_mutex_unlock(outer);
}

static void *backwards(void *unused)
{
    nest(&beta, &alpha); // @backwards
    return unused;
}

static void inversion(void)
{
    nest(&alpha, &beta);
    finish(start("other", backwards, NULL));
}

static void ring_of_three(void)
{
    nest(&alpha, &beta);
    nest(&beta, &gate);
    nest(&gate, &alpha);
}

static void inversion_in_a_child(void)
{
    if (fork() == 0) {
        inversion();
        raise(SIGKILL);
    }
    wait(NULL);
}

/* Coming back from the wait takes alpha while beta is held. */
static void wait_on_the_outer_mutex(void)
{
    static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
    struct timespec now = in_seconds(0);
    pthread_mutex_lock(&alpha);
    pthread_mutex_lock(&beta);
    pthread_cond_timedwait(&changed, &alpha, &now); // @retakes
    pthread_mutex_unlock(&beta);
    pthread_mutex_unlock(&alpha);
}

static void common_outer_lock(void)
{
    pthread_mutex_lock(&gate);
    nest(&alpha, &beta);
    nest(&beta, &alpha);
    pthread_mutex_unlock(&gate);
}

static void nest_rwlocks(int (*lock)(pthread_rwlock_t *))
{
    pthread_rwlock_t *locks[] = {&left, &right, &left};
    for (int outer = 0; outer < 2; outer++) {
        pthread_rwlock_rdlock(locks[outer]);
        lock(locks[outer + 1]);
        pthread_rwlock_unlock(locks[outer + 1]);
        pthread_rwlock_unlock(locks[outer]);
    }
}

static void read_locks_only(void)
{
    nest_rwlocks(pthread_rwlock_rdlock);
}

static void write_inside_read(void)
{
    nest_rwlocks(pthread_rwlock_wrlock);
}

static void try_lock(void)
{
    nest(&alpha, &beta);
    pthread_mutex_lock(&beta);
    MUST(pthread_mutex_trylock(&alpha));
    pthread_mutex_unlock(&alpha);
    pthread_mutex_unlock(&beta);
}

static void reinitialised(void)
{
    nest(&alpha, &beta);
    MUST(pthread_mutex_destroy(&beta));
    MUST(pthread_mutex_init(&beta, NULL));
    nest(&beta, &alpha);
}

/* What happens to a std::mutex: it comes and goes without a call. */
static void reused_without_a_call(void)
{
    nest(&alpha, &beta);
    beta = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    nest(&beta, &alpha);
}

static void recursive(void)
{
    static pthread_mutex_t nested = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    pthread_mutex_lock(&nested);
    nest(&alpha, &nested);
    pthread_mutex_unlock(&nested);
}

static void destroy_held(void)
{
    pthread_mutex_lock(&alpha);    // @still-held
    pthread_mutex_destroy(&alpha); // @destroys
    pthread_rwlock_rdlock(&left);
    pthread_rwlock_destroy(&left);
}

static void *forget_to_unlock(void *unused)
{
    pthread_mutex_lock(&alpha); // @forgotten
    return unused;
}

static void *nest_in_order(void *unused)
{
    nest(&beta, &gate);
    return unused;
}

/* More threads than there are records follow, and must not push this one out. */
static void end_holding(void)
{
    finish(start("careless", forget_to_unlock, NULL));
    for (int count = 0; count < 9000; count++) {
        finish(start("careful", nest_in_order, NULL));
    }
}

static void unlock_at_exit(void *mutex)
{
    pthread_mutex_unlock(mutex);
}

static void *leave_it_to_a_destructor(void *unused)
{
    pthread_key_t key;
    MUST(pthread_key_create(&key, unlock_at_exit));
    MUST(pthread_setspecific(key, &alpha));
    return forget_to_unlock(unused);
}

static void released_by_a_destructor(void)
{
    finish(start("tidy", leave_it_to_a_destructor, NULL));
}

/* Prints the peak of resident memory in kilobytes. */
static void million_locks(void)
{
    enum { COUNT = 1000000 };
    pthread_mutex_t *locks = malloc(COUNT * sizeof *locks);
    for (int index = 0; index < COUNT; index++) {
        MUST(pthread_mutex_init(&locks[index], NULL)); // @million
        nest(&gate, &locks[index]);
    }
    char line[256];
    FILE *status = fopen("/proc/self/status", "r");
    while (fgets(line, sizeof line, status) != NULL) {
        if (strncmp(line, "VmHWM:", 6) == 0) {
            printf("%ld\n", atol(line + 6));
        }
    }
}

PLAY(SCENARIO(inversion), SCENARIO(ring_of_three), SCENARIO(inversion_in_a_child),
     SCENARIO(wait_on_the_outer_mutex), SCENARIO(common_outer_lock), SCENARIO(read_locks_only),
     SCENARIO(write_inside_read), SCENARIO(try_lock), SCENARIO(reinitialised),
     SCENARIO(reused_without_a_call), SCENARIO(recursive), SCENARIO(destroy_held),
     SCENARIO(end_holding), SCENARIO(released_by_a_destructor), SCENARIO(million_locks))
