/* A lock and unlock of a free byte at a random place among held ranges. Usage: ranges HELD... */

#include "record.h"

/* The kernel takes quadratic time to fill, so it sits out the largest sizes. */
enum { MOST_FOR_THE_KERNEL = 10000 };

static struct locker lockers[WAYS];
static long held;
static enum way first_way;

/* Every fourth byte, so that a lock between two of them merges with neither. */
static void open_and_fill(long ranges)
{
    for (enum way way = first_way; way < WAYS; way++) {
        lockers[way] = open_locker(way);
        for (long range = ranges - 1; range >= 0; range--) {
            set(&lockers[way], F_WRLCK, 4 * range);
        }
    }
}

static void lock_and_unlock(enum way way)
{
    static unsigned long random = 1;
    random = random * 6364136223846793005UL + 1;
    off_t byte = 4 * ((random >> 32) * (held + 1) >> 32) + 2;
    set(&lockers[way], F_WRLCK, byte);
    set(&lockers[way], F_UNLCK, byte);
}

static double time_pair(enum way way)
{
    return time_steps(lock_and_unlock, way);
}

static void run(bool by_another)
{
    char scene[64];
    snprintf(scene, sizeof scene, "%ld held%s", held, held == 0 ? "" : by_another ? " by another" : " by the caller");
    create_files();
    pid_t holder = by_another ? start_holder(open_and_fill, held) : 0;
    open_and_fill(by_another ? 0 : held);
    measure(scene, first_way, time_pair);
    if (by_another) {
        stop_holder(holder);
    }
    for (enum way way = first_way; way < WAYS; way++) {
        close_locker(&lockers[way]);
    }
    remove_files();
}

int main(int argc, char **argv)
{
    begin(argv);
    for (int index = 1; index < argc; index++) {
        held = atol(argv[index]);
        first_way = held > MOST_FOR_THE_KERNEL ? HANDLE : KERNEL;
        if (held > 0) {
            run(true);
        }
        run(false);
    }
    end();
    return 0;
}
