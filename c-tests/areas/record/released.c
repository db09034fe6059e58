/* One table, used by processes on this library and on the last release. */
#include "records.h"

static const struct {
    const char *name;
    enum implementation creator;
    enum implementation joiner;
} pairs[] = {{"made_by_the_release", RELEASED, LIBRARY}, {"made_by_this_library", LIBRARY, RELEASED}};

struct shared {
    int holding;
    int told;
    int inside;
    int count;
};

static struct shared *shared(void)
{
    return named_memory("shared", sizeof(struct shared));
}

enum { RANGES = 300, RIVALS = 6, ROUNDS = 3000 };

/* Fills the even or the odd places, checks the other's, and waits for the other's first. */
ROLE(fill_and_cross)
{
    struct shared *both = shared();
    int mine = atoi(argument);
    int fd = open_file();
    for (int range = 0; range < RANGES; range++)
        CHECK_OK(try_lock(fd, F_WRLCK, 4 * range + 2 * mine, 1));
    CHECK_OK(try_lock(fd, F_UNLCK, 400, 400));
    ADD(both->holding, 1);
    WAIT_UNTIL(LOAD(both->holding) >= 2);
    for (int range = 0; range < RANGES; range++)
        CHECK_ERROR(try_lock(fd, F_RDLCK, 4 * range + 2 * !mine, 1), range / 100 == 1 ? 0 : EAGAIN);
    ADD(both->holding, 1);
    WAIT_UNTIL(LOAD(both->told) > mine);
    return wait_lock(fd, F_WRLCK, 2 * !mine, 1);
}

TEST_EACH(ranges_waits_and_deadlocks_are_understood_both_ways, pairs, ON_TABLE)
{
    struct shared *both = shared();
    released_path();
    struct task *creator = start_role("fill_and_cross", "0", variant->creator);
    WAIT_UNTIL(LOAD(both->holding) == 1);
    struct task *joiner = start_role("fill_and_cross", "1", variant->joiner);
    WAIT_UNTIL(LOAD(both->holding) == 4);
    STORE(both->told, 1);
    WAIT_UNTIL(queue_length() == 1);
    STORE(both->told, 2);
    CHECK_ERROR(finish(joiner), EDEADLK);
    CHECK_OK(finish(creator));
}

ROLE(count_under_the_lock)
{
    struct shared *all = shared();
    int fd = open_file();
    for (int round = 0; round < ROUNDS; round++) {
        CHECK_OK(wait_lock(fd, F_WRLCK, 0, 1));
        CHECK_EQ(ADD(all->inside, 1), 1);
        all->count++;
        ADD(all->inside, -1);
        CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    }
    return 0;
}

/* The release knows nothing of turns. */
TEST(rivals_on_both_exclude_each_other, ON_TABLE, time_limit(90))
{
    struct task *rivals[RIVALS];
    int fd = open_file();
    released_path();
    CHECK_OK(try_lock(fd, F_WRLCK, 0, 1));
    for (int rival = 0; rival < RIVALS; rival++)
        rivals[rival] = start_role("count_under_the_lock", NULL, rival % 3 ? LIBRARY : RELEASED);
    WAIT_UNTIL(queue_length() == RIVALS);
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    finish_all(rivals, RIVALS);
    CHECK_EQ(shared()->count, RIVALS * ROUNDS);
}
