/* Workers are killed at random moments, most often inside an update, and the others go on.
 * RECORD_KILLS sets how many. */
#include "records.h"

enum { WORKERS = 3, BYTES = 8, LANDMARKS = 100, LANDMARK_BASE = 1000, OWN_BASE = 10000 };

struct arena {
    uint64_t seed;
    /* The mark of whoever has each contested byte. */
    int marks[BYTES];
    struct worker {
        int mark;
        int rounds;
        int is_doomed;
    } workers[WORKERS];
};

static struct arena *arena;
static rsync_record_t *handle;
static int fd;
static int command;

static int set(int type, off_t start, off_t length)
{
    if (handle == NULL)
        return control(fd, command, type, start, length);
    return type == F_UNLCK ? rsync_record_unlock(handle, start, length)
                           : rsync_record_lock(handle, type, start, length);
}

/* A mark that is still there must be a killed worker's. */
static void enter(int byte, int mark)
{
    int earlier = __atomic_exchange_n(&arena->marks[byte], mark, __ATOMIC_SEQ_CST);
    struct worker *other = &arena->workers[earlier % WORKERS];
    if (earlier != 0 && !LOAD(other->is_doomed) && LOAD(other->mark) == earlier)
        FAIL("byte %d was granted to %d while %d held it", byte, mark, earlier);
}

static int work(void *argument)
{
    struct worker *self = argument;
    uint64_t seed = self->mark;
    off_t own = OWN_BASE * (1 + self->mark % WORKERS);
    int way = random_below(&seed, 5);
    command = way == 0 ? F_OFD_SETLKW : F_SETLKW;
    if (way < 2)
        fd = open_file();
    else
        handle = open_handle();
    for (;;) {
        for (int step = 0; step < 40; step++) {
            static const int types[] = {F_RDLCK, F_WRLCK, F_UNLCK};
            int length = 1 + random_below(&seed, step == 0 ? 300 : 4);
            CHECK_OK(set(types[random_below(&seed, 3)], own + random_below(&seed, 600), length));
        }
        int byte = random_below(&seed, BYTES - 1);
        CHECK_OK(set(F_WRLCK, byte, 2));
        enter(byte, self->mark);
        enter(byte + 1, self->mark);
        spin_us(2);
        CHECK_EQ(__atomic_exchange_n(&arena->marks[byte], 0, __ATOMIC_SEQ_CST), self->mark);
        CHECK_EQ(__atomic_exchange_n(&arena->marks[byte + 1], 0, __ATOMIC_SEQ_CST), self->mark);
        CHECK_OK(set(F_UNLCK, 0, BYTES));
        ADD(self->rounds, 1);
    }
    return 0;
}

static struct task *start_worker(int number, int generation)
{
    struct worker *worker = &arena->workers[number];
    STORE(worker->mark, generation * WORKERS + number);
    STORE(worker->rounds, 0);
    STORE(worker->is_doomed, 0);
    return start_process(work, worker);
}

static int check_landmarks(void *)
{
    fd = open_file();
    for (int byte = 0; byte < 2 * LANDMARKS; byte++)
        CHECK_ERROR(try_lock(fd, F_WRLCK, LANDMARK_BASE + byte, 1), byte % 2 ? 0 : EAGAIN);
    return 0;
}

static int kills_wanted(void)
{
    return setting_or("RECORD_KILLS", 1000);
}

TEST(the_table_survives_kills, ON_TABLE, time_limit(60 + kills_wanted() / 10))
{
    struct task *workers[WORKERS];
    int kills_under_guard = 0;
    arena = SHARED(struct arena);
    arena->seed = 1;
    int keeper = open_file();
    for (int landmark = 0; landmark < LANDMARKS; landmark++)
        CHECK_OK(try_lock(keeper, F_WRLCK, LANDMARK_BASE + 2 * landmark, 1));
    const int *guard = mmap(NULL, TABLE_STATE, PROT_READ, MAP_SHARED, open_table(), 0) + TABLE_LATCH;
    for (int number = 0; number < WORKERS; number++)
        workers[number] = start_worker(number, 1);
    for (int count = 0; count < kills_wanted(); count++) {
        int number = random_below(&arena->seed, WORKERS);
        /* Some die while they are still joining. */
        while (count % 4 != 0 && LOAD(arena->workers[number].rounds) == 0 && !is_finished(workers[number]))
            sleep_us(50);
        sleep_us(random_below(&arena->seed, 300));
        /* Stopping it first lets us see where it dies. */
        stop_process(workers[number]);
        kills_under_guard += (LOAD(*guard) & 0x3fffffff) == workers[number]->id;
        STORE(arena->workers[number].is_doomed, 1);
        kill_process(workers[number]);
        workers[number] = start_worker(number, count + 2);
    }
    for (int number = 0; number < WORKERS; number++) {
        WAIT_UNTIL(LOAD(arena->workers[number].rounds) > 0);
        STORE(arena->workers[number].is_doomed, 1);
        kill_process(workers[number]);
    }
    printf("%d kills, %d of them inside an update\n", kills_wanted(), kills_under_guard);
    CHECK_GE(kills_under_guard, kills_wanted() / 100);
    CHECK_OK(in_process(check_landmarks, NULL));
    CHECK_OK(try_lock(keeper, F_WRLCK, 0, 0));
    CHECK_STR(locks_seen_through(keeper), "W0+0");
}
