/* Processes wait for random ranges of several files, and hold them long enough for deadlock searches. */
#include "records.h"

enum { PROCESSES = 8, FILES = 2, BYTES = 3, PLACES = FILES * BYTES, ROUNDS = 40 };

static struct crowd {
    bool keeps_order;
    int command;
    int started;
    int deadlocks;
    /* Readers count 1 and writers PROCESSES. */
    int weights[PLACES];
} *crowd;

/* Takes up to three places, holds them a while and lets go. False if it met a deadlock. */
static bool take_turn(const int fds[FILES], uint64_t *seed)
{
    int taken[PLACES] = {0};
    int error = 0;
    int place = -1;
    for (int count = 0; count < 3 && error == 0; count++) {
        place = crowd->keeps_order ? place + 1 + (int)random_below(seed, 2) : (int)random_below(seed, PLACES);
        if (taken[place])
            continue;
        bool writes = random_below(seed, 2);
        error = control(fds[place / BYTES], crowd->command, writes ? F_WRLCK : F_RDLCK, place % BYTES, 1);
        if (error != 0) {
            CHECK_ERROR(error, EDEADLK);
            break;
        }
        taken[place] = writes ? PROCESSES : 1;
        CHECK_LE(ADD(crowd->weights[place], taken[place]), PROCESSES);
        sleep_us(random_below(seed, 20) == 0 ? 6000 : 100);
    }
    for (place = 0; place < PLACES; place++)
        ADD(crowd->weights[place], -taken[place]);
    for (int file = 0; file < FILES; file++)
        CHECK_OK(control(fds[file], crowd->command, F_UNLCK, 0, 0));
    return error == 0;
}

static int take_turns(void *)
{
    uint64_t seed = ADD(crowd->started, 1);
    int fds[FILES];
    for (int round = 0; round < ROUNDS; round++) {
        for (int file = 0; file < FILES; file++)
            fds[file] = open_named(formatted("file%d", file), O_RDWR);
        ADD(crowd->deadlocks, !take_turn(fds, &seed));
        for (int file = 0; file < FILES; file++)
            CHECK_SYS(close(fds[file]));
    }
    return 0;
}

static int count_deadlocks(int command, bool keeps_order)
{
    crowd = SHARED(struct crowd);
    *crowd = (struct crowd){.keeps_order = keeps_order, .command = command};
    run_together(PROCESSES, AS_PROCESSES, take_turns, NULL);
    printf("%d deadlocks in %d turns\n", crowd->deadlocks, PROCESSES * ROUNDS);
    return crowd->deadlocks;
}

static const struct {
    const char *name;
    int command;
} owners[] = {{"processes", F_SETLKW}, {"descriptions", F_OFD_SETLKW}};

TEST_EACH(locking_in_order_is_never_a_deadlock, owners, ON_TABLE, time_limit(120))
{
    CHECK_EQ(count_deadlocks(variant->command, true), 0);
}

TEST_EACH(locking_in_any_order_never_hangs, owners, ON_TABLE, time_limit(120))
{
    CHECK_NE(count_deadlocks(variant->command, false), 0);
}
