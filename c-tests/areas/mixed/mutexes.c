/* Every kind of shared mutex, between this process (on the library) and one on glibc. */
#include "objects.h"

enum { INCREMENTS = 2000 };

struct scene {
    pthread_mutex_t mutex;
    pthread_cond_t condvar;
    volatile int total;
    int is_holding;
    int may_release;
    int is_signalled;
};

static struct scene *find_scene(void)
{
    return named_memory("scene", sizeof(struct scene));
}

ROLE(create)
{
    init_mutex(&find_scene()->mutex, &mutex_kinds[atoi(argument)]);
    return 0;
}

static int count_up(void *pointer)
{
    struct scene *scene = pointer;
    for (int i = 0; i < INCREMENTS; i++) {
        CHECK_OK(pthread_mutex_lock(&scene->mutex));
        int seen = scene->total;
        if (i % 1000 == 0)
            sleep_ms(2);
        scene->total = seen + 1;
        CHECK_OK(pthread_mutex_unlock(&scene->mutex));
    }
    return 0;
}

ROLE(wait_then_count)
{
    struct scene *scene = find_scene();
    CHECK_ERROR(pthread_mutex_trylock(&scene->mutex), EBUSY);
    if (atoi(argument))
        CHECK_ERROR(pthread_mutex_unlock(&scene->mutex), EPERM);
    return count_up(scene);
}

ROLE(hold)
{
    struct scene *scene = find_scene();
    CHECK_OK(pthread_mutex_lock(&scene->mutex));
    STORE(scene->is_holding, true);
    WAIT_UNTIL(LOAD(scene->may_release));
    return pthread_mutex_unlock(&scene->mutex);
}

ROLE(lock)
{
    return pthread_mutex_lock(&find_scene()->mutex);
}

ROLE(repair)
{
    pthread_mutex_t *mutex = &find_scene()->mutex;
    CHECK_ERROR(pthread_mutex_lock(mutex), EOWNERDEAD);
    if (strcmp(argument, "consistent") == 0)
        CHECK_OK(pthread_mutex_consistent(mutex));
    return pthread_mutex_unlock(mutex);
}

ROLE(destroy)
{
    return pthread_mutex_destroy(&find_scene()->mutex);
}

static struct task *start_holder(enum implementation side)
{
    struct scene *scene = find_scene();
    scene->is_holding = scene->may_release = false;
    struct task *holder = start_role("hold", NULL, side);
    WAIT_UNTIL(LOAD(scene->is_holding));
    return holder;
}

static void create_on(const struct mutex_kind *kind, enum implementation side)
{
    prepare_to_lock(kind);
    CHECK_OK(in_role("create", formatted("%td", kind - mutex_kinds), side));
}

static void exclude_each_other(const struct mutex_kind *kind)
{
    struct scene *scene = find_scene();
    struct task *holder = start_holder(GLIBC);
    CHECK_ERROR(pthread_mutex_trylock(&scene->mutex), EBUSY);
    if (checks_owner(kind))
        CHECK_ERROR(pthread_mutex_unlock(&scene->mutex), EPERM);
    struct task *waiter = blocked(start_thread(lock_and_unlock, &scene->mutex));
    STORE(scene->may_release, true);
    CHECK_OK(finish(holder));
    CHECK_OK(finish(waiter));

    CHECK_OK(pthread_mutex_lock(&scene->mutex));
    if (!kind->robust)
        CHECK_ERROR(in_role("destroy", NULL, GLIBC), EBUSY);
    struct task *other = blocked(start_role("wait_then_count", checks_owner(kind) ? "1" : "0", GLIBC));
    CHECK_OK(pthread_mutex_unlock(&scene->mutex));
    CHECK_OK(count_up(scene));
    CHECK_OK(finish(other));
    CHECK_EQ(scene->total, 2 * INCREMENTS);
}

TEST_EACH(created_by_glibc, mutex_kinds, library_only(), only_if(variant->shared))
{
    create_on(variant, GLIBC);
    exclude_each_other(variant);
    CHECK_OK(pthread_mutex_destroy(&find_scene()->mutex));
}

TEST_EACH(created_by_the_library, mutex_kinds, library_only(), only_if(variant->shared))
{
    create_on(variant, LIBRARY);
    exclude_each_other(variant);
    CHECK_OK(in_role("destroy", NULL, GLIBC));
}

static void outlive(const struct mutex_kind *kind, enum implementation dying,
                    enum implementation surviving)
{
    create_on(kind, dying);
    struct task *holder = start_holder(dying);
    struct task *survivor = blocked(start_role("repair", "consistent", surviving));
    kill_process(holder);
    CHECK_OK(finish(survivor));

    CHECK_OK(in_role("lock", NULL, dying));
    CHECK_OK(in_role("repair", "not at all", surviving));
    CHECK_ERROR(in_role("lock", NULL, dying), ENOTRECOVERABLE);
}

TEST_EACH(each_side_recovers_from_the_others_death, mutex_kinds, library_only(),
          only_if(variant->shared && variant->robust))
{
    outlive(variant, GLIBC, LIBRARY);
    outlive(variant, LIBRARY, GLIBC);
}

ROLE(lock_at_high_priority)
{
    set_priority(CEILING);
    return lock_and_unlock(&find_scene()->mutex);
}

static void check_boost(enum implementation holding, enum implementation waiting)
{
    struct task *holder = start_holder(holding);
    struct task *waiter = start_role("lock_at_high_priority", NULL, waiting);
    WAIT_UNTIL(effective_priority(holder->id) == CEILING);
    STORE(find_scene()->may_release, true);
    CHECK_OK(finish(holder));
    CHECK_OK(finish(waiter));
}

TEST_EACH(each_side_raises_the_owners_priority, mutex_kinds, library_only(),
          only_if(variant->shared && variant->protocol != PTHREAD_PRIO_NONE &&
                  variant->type == PTHREAD_MUTEX_NORMAL))
{
    require_realtime();
    create_on(variant, GLIBC);
    check_boost(GLIBC, LIBRARY);
    create_on(variant, LIBRARY);
    check_boost(LIBRARY, GLIBC);
}

static int wait_for_signal(void *pointer)
{
    struct scene *scene = pointer;
    CHECK_OK(pthread_mutex_lock(&scene->mutex));
    while (!scene->is_signalled)
        CHECK_OK(pthread_cond_wait(&scene->condvar, &scene->mutex));
    return pthread_mutex_unlock(&scene->mutex);
}

/* glibc's wait unlocks and relocks with its own code a mutex that the library locked. */
TEST_EACH(condvar_left_to_glibc_works_with_any_mutex, mutex_kinds, library_only(),
          with_options("shared=libc"))
{
    struct scene *scene = find_scene();
    struct task *waiters[2];
    init_mutex(&scene->mutex, variant);
    init_condvar(&scene->condvar, true, CLOCK_REALTIME);
    for (size_t i = 0; i < COUNT_OF(waiters); i++)
        waiters[i] = blocked(start_thread(wait_for_signal, scene));
    CHECK_OK(pthread_mutex_lock(&scene->mutex));
    scene->is_signalled = true;
    CHECK_OK(pthread_cond_broadcast(&scene->condvar));
    CHECK_OK(pthread_mutex_unlock(&scene->mutex));
    finish_all(waiters, COUNT_OF(waiters));
    CHECK_OK(pthread_mutex_destroy(&scene->mutex));
}
