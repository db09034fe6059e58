/* A shared spinlock whose waiters starve, beside glibc and the last release. */
#include "test.h"

enum { FREE = 1, CLAIMED = -(1 << 30), TURN_US = 200, TOO_MANY_TURNS = 100, ATTEMPTS = 8 };

struct scene {
    pthread_spinlock_t lock;
    int turns;
    /* Hogs pause at this turn, so that a starved attempt ends. */
    int last_turn;
    int is_over;
    int inside;
};

static struct scene *find_scene(void)
{
    return named_memory("scene", sizeof(struct scene));
}

static struct scene *new_scene(void)
{
    struct scene *scene = find_scene();
    CHECK_OK(pthread_spin_init(&scene->lock, PTHREAD_PROCESS_SHARED));
    scene->last_turn = INT_MAX;
    return scene;
}

ROLE(lock)
{
    pthread_spinlock_t *lock = &find_scene()->lock;
    CHECK_OK(pthread_spin_lock(lock));
    return pthread_spin_unlock(lock);
}

ROLE(try)
{
    pthread_spinlock_t *lock = &find_scene()->lock;
    int error = pthread_spin_trylock(lock);
    return error != 0 ? error : pthread_spin_unlock(lock);
}

static const struct side {
    const char *name;
    enum implementation implementation;
} sides[] = {{"library", LIBRARY}, {"released", RELEASED}};

/* From 2.37 on a failed try leaves 0 behind, so a free lock that it fails on is lost for good. */
TEST_EACH(glibc_can_try_a_lock_that_was_claimed, sides, library_only())
{
    struct scene *scene = new_scene();
    CHECK_OK(pthread_spin_lock(&scene->lock));
    struct task *claimant = start_role("lock", NULL, variant->implementation);
    WAIT_UNTIL(LOAD(scene->lock) <= CLAIMED);
    CHECK_ERROR(in_role("try", NULL, GLIBC), EBUSY);
    WAIT_UNTIL(LOAD(scene->lock) <= CLAIMED);
    kill_process(claimant);
    CHECK_OK(pthread_spin_unlock(&scene->lock));
    CHECK_OK(in_role("try", NULL, GLIBC));
    CHECK_OK(pthread_spin_lock(&scene->lock));
}

ROLE(release_to_a_dead_claimant)
{
    struct scene *scene = find_scene();
    CHECK_OK(pthread_spin_lock(&scene->lock));
    struct task *claimant = start_role("lock", NULL, SAME_AS_CASE);
    WAIT_UNTIL(LOAD(scene->lock) <= CLAIMED);
    kill_process(claimant);
    return pthread_spin_unlock(&scene->lock);
}

TEST(a_lock_that_the_last_release_reserved_can_be_taken, library_only())
{
    struct scene *scene = new_scene();
    const char *takers[] = {"lock", "try"};
    for (size_t i = 0; i < COUNT_OF(takers); i++) {
        CHECK_OK(in_role("release_to_a_dead_claimant", NULL, RELEASED));
        CHECK_OK(in_role(takers[i], NULL, LIBRARY));
        CHECK_EQ(scene->lock, FREE);
    }
}

static void take_turn(struct scene *scene)
{
    CHECK_EQ(ADD(scene->inside, 1), 1);
    sleep_us(TURN_US);
    ADD(scene->turns, 1);
    ADD(scene->inside, -1);
    CHECK_OK(pthread_spin_unlock(&scene->lock));
}

ROLE(hog)
{
    struct scene *scene = find_scene();
    while (!LOAD(scene->is_over)) {
        WAIT_UNTIL(LOAD(scene->turns) < LOAD(scene->last_turn));
        CHECK_OK(pthread_spin_lock(&scene->lock));
        take_turn(scene);
    }
    return 0;
}

ROLE(keep_trying)
{
    struct scene *scene = find_scene();
    while (!LOAD(scene->is_over)) {
        if (pthread_spin_trylock(&scene->lock) == 0)
            take_turn(scene);
        sleep_us(TURN_US / 4);
    }
    return 0;
}

/* Gives the number of attempts that starved. Turns stretch with everything else on a loaded machine. */
ROLE(get_past)
{
    struct scene *scene = find_scene();
    int starved = 0;
    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        int start = LOAD(scene->turns) + 4;
        WAIT_UNTIL(LOAD(scene->turns) >= start);
        start = LOAD(scene->turns);
        STORE(scene->last_turn, start + TOO_MANY_TURNS);
        CHECK_OK(pthread_spin_lock(&scene->lock));
        int waited = LOAD(scene->turns) - start;
        STORE(scene->last_turn, INT_MAX);
        CHECK_OK(pthread_spin_unlock(&scene->lock));
        printf("waited %d turns\n", waited);
        starved += waited >= TOO_MANY_TURNS;
    }
    return starved;
}

static const struct contest {
    const char *name;
    enum implementation hogs;
    int hog_count;
    enum implementation waiter;
} contests[] = {
    {"two_hogs", LIBRARY, 2, LIBRARY},
    {"released_hog", RELEASED, 1, LIBRARY},
    {"released_waiter", LIBRARY, 1, RELEASED},
};

TEST_EACH(waiter_gets_past_hogs_in_other_processes, contests, library_only())
{
    struct scene *scene = new_scene();
    struct task *hogs[2];
    for (int i = 0; i < variant->hog_count; i++)
        hogs[i] = start_role("hog", NULL, variant->hogs);
    CHECK_EQ(in_role("get_past", NULL, variant->waiter), 0);
    STORE(scene->is_over, true);
    finish_all(hogs, variant->hog_count);
}

TEST(claims_and_glibcs_tries_strand_nobody, library_only())
{
    struct scene *scene = new_scene();
    struct task *tasks[] = {
        start_role("hog", NULL, LIBRARY),
        start_role("hog", NULL, LIBRARY),
        start_role("keep_trying", NULL, GLIBC),
    };
    WAIT_UNTIL(LOAD(scene->turns) >= 500);
    STORE(scene->is_over, true);
    finish_all(tasks, COUNT_OF(tasks));
    CHECK_EQ(scene->lock, FREE);
}
