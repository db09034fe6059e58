/* A shared mutex whose holder and waiter are in different PID namespaces, as in two containers.
 * The holder's id then means nobody to the waiter's kernel calls, or the wrong thread. */
#include "objects.h"

/* The first process of a namespace has id 1, and each further thread the next. */
struct party {
    struct scene *scene;
    int (*body)(void *);
    int id;
};

struct scene {
    pthread_mutex_t mutex;
    int is_holding;
    int is_about_to_wait;
    int may_release;
    int wait_ms;
};

static int hold(void *pointer)
{
    struct scene *scene = pointer;
    CHECK_OK(pthread_mutex_lock(&scene->mutex));
    STORE(scene->is_holding, true);
    WAIT_UNTIL(LOAD(scene->may_release));
    return pthread_mutex_unlock(&scene->mutex);
}

static int wait_for_turn(void *pointer)
{
    struct scene *scene = pointer;
    struct timespec deadline = in_ms(CLOCK_REALTIME, scene->wait_ms);
    STORE(scene->is_about_to_wait, true);
    int error = scene->wait_ms == 0 ? pthread_mutex_lock(&scene->mutex)
                                    : pthread_mutex_timedlock(&scene->mutex, &deadline);
    if (error != 0)
        return error;
    CHECK(LOAD(scene->may_release));
    return pthread_mutex_unlock(&scene->mutex);
}

/* Starts one thread after another, until one has the party's id. */
static int descend(void *pointer)
{
    struct party *party = pointer;
    return gettid() == party->id ? party->body(party->scene) : in_thread(descend, party);
}

static int enter(void *party)
{
    CHECK_SYS(unshare(CLONE_NEWPID));
    return in_process(descend, party);
}

static int make_namespace(void *)
{
    return unshare(CLONE_NEWPID);
}

static struct task *start_party(struct scene *scene, int (*body)(void *), int id)
{
    return start_process(enter, &(struct party){scene, body, id});
}

static struct scene *new_scene(const struct mutex_kind *kind, int wait_ms)
{
    if (in_process(make_namespace, NULL) != 0)
        skip_case("needs the right to make a pid namespace");
    struct scene *scene = SHARED(struct scene);
    init_mutex(&scene->mutex, kind);
    scene->wait_ms = wait_ms;
    return scene;
}

static void check_across_namespaces(struct scene *scene, int holder_id, int waiter_id)
{
    struct task *holder = start_party(scene, hold, holder_id);
    WAIT_UNTIL(LOAD(scene->is_holding));
    struct task *waiter = start_party(scene, wait_for_turn, waiter_id);
    WAIT_UNTIL(LOAD(scene->is_about_to_wait));
    /* Its thread cannot be named from here. One that is late only makes the case easier. */
    sleep_ms(20);
    STORE(scene->may_release, true);
    CHECK_OK(finish(holder));
    CHECK_OK(finish(waiter));
}

static bool is_normal_and_shared(const struct mutex_kind *kind)
{
    return kind->shared && kind->type == PTHREAD_MUTEX_NORMAL;
}

static bool inherits(const struct mutex_kind *kind)
{
    return is_normal_and_shared(kind) && kind->protocol == PTHREAD_PRIO_INHERIT;
}

TEST_EACH(other_protocols_need_no_ids, mutex_kinds,
          only_if(is_normal_and_shared(variant) && !inherits(variant)))
{
    check_across_namespaces(new_scene(variant, 0), 3, 1);
}

TEST_EACH(unseen_holder_gives_esrch, mutex_kinds,
          only_if(variant->shared && variant->protocol == PTHREAD_PRIO_INHERIT),
          glibc_differs("aborts or blocks for good",
                        variant->robust ? "e != ESRCH" : "is_finished(waiter)"))
{
    struct scene *scene = new_scene(variant, 0);
    struct task *holder = start_party(scene, hold, 3);
    WAIT_UNTIL(LOAD(scene->is_holding));
    struct task *waiter = start_party(scene, wait_for_turn, 1);
    CHECK_ERROR(finish_soon(waiter), ESRCH);
    STORE(scene->may_release, true);
    CHECK_OK(finish(holder));
    CHECK_OK(lock_and_unlock(&scene->mutex));
}

TEST_EACH(timed_wait_outlasts_an_unseen_holder, mutex_kinds,
          only_if(inherits(variant) && !variant->robust),
          glibc_differs("waits on until it times out", "still running"))
{
    check_across_namespaces(new_scene(variant, 20000), 3, 1);
}

TEST_EACH(holder_with_the_waiters_own_id, mutex_kinds, only_if(inherits(variant)),
          glibc_differs("blocks for good", "still running"))
{
    check_across_namespaces(new_scene(variant, 0), 1, 1);
}

TEST_EACH(holder_with_a_strangers_id, mutex_kinds, only_if(inherits(variant) && variant->robust),
          glibc_differs("aborts", "unexpected error code"))
{
    check_across_namespaces(new_scene(variant, 0), 1, 3);
}

static int wait_on_condvar(void *pointer)
{
    struct scene *scene = pointer;
    pthread_cond_t condvar = PTHREAD_COND_INITIALIZER;
    CHECK_OK(pthread_mutex_lock(&scene->mutex));
    STORE(scene->is_about_to_wait, true);
    while (!LOAD(scene->is_holding)) {
        struct timespec soon = in_ms(CLOCK_REALTIME, 10);
        CHECK_ERROR(pthread_cond_timedwait(&condvar, &scene->mutex, &soon), ETIMEDOUT);
    }
    CHECK(LOAD(scene->may_release));
    return pthread_mutex_unlock(&scene->mutex);
}

static int hold_when_free(void *pointer)
{
    struct scene *scene = pointer;
    WAIT_UNTIL(pthread_mutex_trylock(&scene->mutex) == 0);
    STORE(scene->is_holding, true);
    WAIT_UNTIL(LOAD(scene->may_release));
    return pthread_mutex_unlock(&scene->mutex);
}

/* Its own id in the word does not mean that the kernel has handed it the mutex. */
TEST_EACH(holder_with_a_condition_waiters_own_id, mutex_kinds, only_if(inherits(variant)),
          library_only())
{
    set_priority(1);
    struct scene *scene = new_scene(variant, 0);
    struct task *waiter = start_party(scene, wait_on_condvar, 1);
    WAIT_UNTIL(LOAD(scene->is_about_to_wait));
    struct task *holder = start_party(scene, hold_when_free, 1);
    WAIT_UNTIL(LOAD(scene->is_holding));
    sleep_ms(40);
    STORE(scene->may_release, true);
    CHECK_OK(finish(holder));
    CHECK_OK(finish(waiter));
}
