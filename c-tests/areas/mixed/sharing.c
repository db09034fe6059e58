/* One object, used at once by a process on the library and one on glibc or the last release. */
#include "primitives.h"

enum { INCREMENTS = 5000, BARRIER_ROUNDS = 500 };

struct scene {
    struct object object;
    volatile long total;
    int arrivals;
    int is_holding;
    int is_about_to_wait;
    int may_release;
};

static struct scene *find_scene(void)
{
    return named_memory("scene", sizeof(struct scene));
}

ROLE(create)
{
    init_object(&find_scene()->object, &primitives[atoi(argument)]);
    return 0;
}

ROLE(destroy)
{
    return destroy(&find_scene()->object);
}

ROLE(hold)
{
    struct scene *scene = find_scene();
    obstruct(&scene->object);
    STORE(scene->is_holding, true);
    WAIT_UNTIL(LOAD(scene->may_release));
    clear_obstruction(&scene->object);
    return 0;
}

ROLE(wait)
{
    struct scene *scene = find_scene();
    const struct primitive *primitive = primitive_of(&scene->object);
    if (is_lock(primitive))
        CHECK_ERROR(try_acquire(&scene->object), EBUSY);
    for (enum form form = TIMED; has_form(primitive, form); form++) {
        struct timespec soon = in_ms(clock_of(primitive, form), 1);
        CHECK_ERROR(acquire_by(&scene->object, form, soon), ETIMEDOUT);
        CHECK(has_passed(clock_of(primitive, form), soon));
    }
    STORE(scene->is_about_to_wait, true);
    return pass_through(&scene->object);
}

static int count_up(void *pointer)
{
    struct scene *scene = pointer;
    for (int i = 0; i < INCREMENTS; i++) {
        obstruct(&scene->object);
        long seen = scene->total;
        /* Long enough for the library's waiters to claim a turn. */
        if (i % 2500 == 0)
            sleep_ms(2);
        scene->total = seen + 1;
        clear_obstruction(&scene->object);
        CHECK_OK(pass_through(&scene->object));
    }
    return 0;
}

ROLE(contend)
{
    struct scene *scene = find_scene();
    ADD(scene->arrivals, 1);
    WAIT_UNTIL(LOAD(scene->arrivals) == 2);
    if (primitive_of(&scene->object)->family == BARRIER) {
        for (int round = 0; round < BARRIER_ROUNDS; round++) {
            if (pthread_barrier_wait(&scene->object.barrier) == PTHREAD_BARRIER_SERIAL_THREAD)
                ADD(scene->total, 1);
        }
        return 0;
    }
    struct task *second = start_thread(count_up, scene);
    CHECK_OK(count_up(scene));
    return finish(second);
}

static void hand_over(enum implementation holding, enum implementation waiting)
{
    struct scene *scene = find_scene();
    scene->is_holding = scene->is_about_to_wait = scene->may_release = false;
    struct task *holder = start_role("hold", NULL, holding);
    WAIT_UNTIL(LOAD(scene->is_holding));
    struct task *waiter = start_role("wait", NULL, waiting);
    WAIT_UNTIL(LOAD(scene->is_about_to_wait));
    wait_until_waiting(&scene->object, waiter);
    STORE(scene->may_release, true);
    CHECK_OK(finish(holder));
    CHECK_OK(finish(waiter));
}

static void use_from_both(const struct primitive *primitive, enum implementation creator,
                          enum implementation peer)
{
    CHECK_OK(in_role("create", formatted("%td", primitive - primitives), creator));
    hand_over(peer, LIBRARY);
    hand_over(LIBRARY, peer);
    struct task *on_peer = start_role("contend", NULL, peer);
    CHECK_OK(in_role("contend", NULL, LIBRARY));
    CHECK_OK(finish(on_peer));
    CHECK_EQ(find_scene()->total, primitive->family == BARRIER ? BARRIER_ROUNDS : 4 * INCREMENTS);
    CHECK_OK(in_role("destroy", NULL, creator == peer ? LIBRARY : peer));
}

static bool has_own_protocol(const struct primitive *primitive)
{
    return is_condvar(primitive) || is_rwlock(primitive) || primitive->family == BARRIER;
}

TEST_EACH(created_by_glibc, primitives, library_only(), only_if(variant->shared), with_options(""))
{
    use_from_both(variant, GLIBC, GLIBC);
}

TEST_EACH(created_by_the_library, primitives, library_only(), only_if(variant->shared), with_options(""))
{
    use_from_both(variant, LIBRARY, GLIBC);
}

#define WITH_TWO_FORMATS library_only(), only_if(variant->shared && has_own_protocol(variant))

TEST_EACH(created_by_the_last_release, primitives, WITH_TWO_FORMATS, with_options(""))
{
    use_from_both(variant, RELEASED, RELEASED);
}

/* That release complains of the key, and runs on. */
TEST_EACH(created_by_the_last_release_and_used_while_stepping_aside, primitives, WITH_TWO_FORMATS,
          with_options("locks=libc,shared=rsync"))
{
    use_from_both(variant, RELEASED, RELEASED);
}

TEST_EACH(created_for_the_last_release, primitives, WITH_TWO_FORMATS, with_options("shared=rsync"))
{
    use_from_both(variant, LIBRARY, RELEASED);
}

/* The direction says which side creates; each side then sleeps in turn. */
static const struct direction {
    const char *name;
    enum implementation first;
    enum implementation second;
} directions[] = {{"glibc_first", GLIBC, LIBRARY}, {"library_first", LIBRARY, GLIBC}};

ROLE(create_named_then_wait)
{
    sem_t *question = sem_open(object_name("question"), O_CREAT | O_EXCL, 0600, 0);
    sem_t *answer = sem_open(object_name("answer"), O_CREAT | O_EXCL, 0600, 2);
    CHECK(question != SEM_FAILED && answer != SEM_FAILED);
    for (int i = 0; i < 1000; i++) {
        CHECK_SYS(sem_wait(question));
        CHECK_SYS(sem_post(answer));
    }
    return 0;
}

ROLE(open_named_then_post)
{
    sem_t *question = sem_open(object_name("question"), 0);
    sem_t *answer = sem_open(object_name("answer"), 0);
    CHECK(question != SEM_FAILED && answer != SEM_FAILED);
    CHECK_SYS(sem_trywait(answer));
    CHECK_SYS(sem_trywait(answer));
    CHECK_ERRNO(sem_trywait(answer), EAGAIN);
    for (int i = 0; i < 1000; i++) {
        CHECK_SYS(sem_post(question));
        CHECK_SYS(sem_wait(answer));
    }
    return sem_unlink(object_name("question"));
}

TEST_EACH(named_semaphore, directions, library_only())
{
    struct task *creator = blocked(start_role("create_named_then_wait", NULL, variant->first));
    CHECK_OK(in_role("open_named_then_post", NULL, variant->second));
    CHECK_OK(finish(creator));
}

ROLE(lock_record)
{
    int file = open_named("records", O_RDWR);
    struct flock range = {.l_type = F_WRLCK, .l_start = 5, .l_len = 10};
    CHECK_SYS(fcntl(file, F_SETLKW, &range));
    if (strcmp(argument, "and keep") == 0)
        pause();
    return 0;
}

TEST_EACH(record_lock, directions, library_only())
{
    struct task *holder = blocked(start_role("lock_record", "and keep", variant->first));
    struct task *waiter = blocked(start_role("lock_record", "and leave", variant->second));
    kill_process(holder);
    CHECK_OK(finish(waiter));
}
