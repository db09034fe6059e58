/* Who owns a lock after a fork, and when thread ids are wide. */
#include "primitives.h"

static struct object private_object;

static int unlock_and_reuse(void *object)
{
    clear_obstruction(object);
    CHECK(is_free(object));
    pass_many_times(object);
    for (int round = 0; round < 3; round++) {
        obstruct(object);
        struct task *waiter = start_waiter(object, BLOCKING);
        clear_obstruction(object);
        CHECK_OK(finish_soon(waiter));
    }
    return 0;
}

static bool has_no_owner_check(const struct primitive *primitive)
{
    if (primitive->family != MUTEX)
        return is_lock(primitive);
    struct mutex_kind kind = {"", primitive->variety, primitive->protocol, primitive->robust, false};
    return !checks_owner(&kind);
}

static const char *glibc_in_the_child(const struct primitive *primitive)
{
    if (is_condvar(primitive))
        return glibc_is_before(41) ? "waits for the parent's threads" : NULL;
    return is_rwlock(primitive) ? "takes the unlock for a reader's" : NULL;
}

TEST_EACH(child_reuses_a_lock_that_had_a_queue, primitives,
          only_if(!variant->shared && has_no_owner_check(variant)),
          glibc_differs(glibc_in_the_child(variant),
                        is_condvar(variant) ? "is_finished(child)" : "is_free(object) is false"))
{
    struct task *queue[2];
    init_object(&private_object, variant);
    obstruct(&private_object);
    for (size_t i = 0; i < COUNT_OF(queue); i++)
        queue[i] = start_waiter(&private_object, BLOCKING);
    make_starving(&private_object, queue[0]);
    struct task *child = start_process(unlock_and_reuse, &private_object);
    CHECK_OK(finish_soon(child));
    clear_obstruction(&private_object);
    finish_all(queue, COUNT_OF(queue));
}

TEST_EACH(child_drops_a_read_lock_that_had_a_writer_queued, primitives,
          only_if(!variant->shared && variant->family == WRITE_LOCK),
          glibc_differs("hands the lock to the parent's thread",
                        "is_free(object) is false"))
{
    init_object(&private_object, variant);
    CHECK_OK(pthread_rwlock_rdlock(&private_object.rwlock));
    make_starving(&private_object, start_waiter(&private_object, BLOCKING));
    CHECK_OK(in_process(unlock_and_reuse, &private_object));
}

static int initialise_and_reuse(void *object)
{
    init_object(object, primitive_of(object));
    obstruct(object);
    return unlock_and_reuse(object);
}

TEST_EACH(child_initialises_afresh_a_lock_that_had_a_queue, primitives,
          only_if(!variant->shared && is_lock(variant) && !has_ceiling(variant)))
{
    init_object(&private_object, variant);
    obstruct(&private_object);
    start_waiter(&private_object, BLOCKING);
    CHECK_OK(in_process(initialise_and_reuse, &private_object));
}

static int initialiser_runs;

static void count_run(void)
{
    initialiser_runs++;
}

static int initialise_twice(void *once)
{
    CHECK_OK(pthread_once(once, count_run));
    CHECK_OK(pthread_once(once, count_run));
    return initialiser_runs;
}

TEST_EACH(child_runs_an_initialiser_that_was_under_way, primitives, only_if(variant->family == ONCE))
{
    init_object(&private_object, variant);
    obstruct(&private_object);
    start_waiter(&private_object, BLOCKING);
    CHECK_EQ(in_process(initialise_twice, &private_object.once), 1);
}

static pthread_mutex_t *parents_mutex;
static pthread_rwlock_t *parents_rwlock;

static void lock_as_parent(void)
{
    parents_mutex = new_mutex(&(struct mutex_kind){.type = PTHREAD_MUTEX_ERRORCHECK, .shared = true});
    parents_rwlock = SHARED(pthread_rwlock_t);
    init_rwlock(parents_rwlock, true, PTHREAD_RWLOCK_DEFAULT_NP);
    CHECK_OK(pthread_mutex_lock(parents_mutex));
    CHECK_OK(pthread_rwlock_wrlock(parents_rwlock));
}

static void check_is_not_the_parent(void)
{
    struct timespec long_ago = {0, 0};
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    CHECK_ERROR(pthread_mutex_unlock(parents_mutex), EPERM);
    CHECK_ERROR(pthread_mutex_timedlock(parents_mutex, &long_ago), ETIMEDOUT);
    CHECK_ERROR(pthread_rwlock_timedwrlock(parents_rwlock, &long_ago), ETIMEDOUT);
    CHECK_OK(pthread_mutex_lock(&own));
    CHECK_EQ(own.__data.__owner, gettid());
}

static pid_t fork_with_handler(void)
{
    CHECK_OK(pthread_atfork(NULL, NULL, check_is_not_the_parent));
    return fork();
}

static const struct way_to_fork {
    const char *name;
    pid_t (*call)(void);
} ways_to_fork[] = {{"fork", fork}, {"atfork_handler", fork_with_handler}, {"_Fork", _Fork}};

TEST_EACH(child_has_its_own_identity, ways_to_fork)
{
    lock_as_parent();
    pthread_mutex_t *robust = new_mutex(&(struct mutex_kind){.robust = true, .shared = true});
    pthread_mutex_t *kept = new_mutex(&(struct mutex_kind){.robust = true, .shared = true});
    CHECK_OK(pthread_mutex_lock(kept));
    pid_t child = variant->call();
    if (child == 0) {
        check_is_not_the_parent();
        _exit(pthread_mutex_lock(robust));
    }
    CHECK_EQ(wait_status(child), 0);
    CHECK_ERROR(pthread_mutex_trylock(robust), EOWNERDEAD);
    CHECK_OK(pthread_mutex_unlock(kept));
    CHECK_OK(pthread_mutex_unlock(parents_mutex));
}

enum { ID_LIMIT = 1 << 22 };

/* Applies to the case's own pid namespace. */
static void choose_next_id(pid_t id)
{
    int file = open("/proc/sys/kernel/ns_last_pid", O_WRONLY);
    if (file < 0 || dprintf(file, "%d", id - 1) < 0)
        skip_case("cannot choose thread ids up to 2^22");
    close(file);
}

static int check_not_owner(void *pointer)
{
    struct object *object = pointer;
    CHECK_ERROR(acquire_by(object, TIMED, (struct timespec){0, 0}), ETIMEDOUT);
    if (primitive_of(object)->family == MUTEX && !has_no_owner_check(primitive_of(object)))
        CHECK_ERROR(release(object), EPERM);
    return 0;
}

static int own_with_the_widest_id(void *pointer)
{
    struct object *object = pointer;
    const struct primitive *primitive = primitive_of(object);
    CHECK_EQ(gettid(), ID_LIMIT - 1);
    CHECK_OK(acquire(object));
    if (primitive->family == MUTEX)
        CHECK_EQ(object->mutex.__data.__owner, gettid());
    else
        CHECK_ERROR(acquire(object), EDEADLK);
    for (int bit = 15; bit < 22; bit++) {
        choose_next_id(gettid() ^ (1 << bit));
        CHECK_OK(in_thread(check_not_owner, object));
    }
    return primitive->robust ? 0 : release(object);
}

static int run_with_wide_ids(void *primitive)
{
    CHECK_EQ(getpid(), 1);
    struct object *object = new_object(primitive);
    choose_next_id(ID_LIMIT - 1);
    CHECK_OK(in_thread(own_with_the_widest_id, object));
    CHECK_ERROR(try_acquire(object), primitive_of(object)->robust ? EOWNERDEAD : 0);
    return 0;
}

TEST_EACH(wide_ids_one_bit_apart_are_different_owners, primitives,
          only_if(variant->family == MUTEX || variant->family == WRITE_LOCK))
{
    if (unshare(CLONE_NEWPID) != 0)
        skip_case("needs the right to make a pid namespace");
    CHECK_OK(in_process(run_with_wide_ids, (void *)variant));
}
