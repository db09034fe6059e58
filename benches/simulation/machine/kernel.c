/* The system calls of lock paths. A call that is missing here ends the run with its number. */
#include "parts.h"

#include <errno.h>
#include <linux/futex.h>
#include <linux/membarrier.h>
#include <sched.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>

/* Every clock reads this when the simulation starts. */
enum { START_SECONDS = 1000, NS_PER_SECOND = 1000000000 };

static uint64_t next_ticket;

static uint64_t argument(const struct core *core, int position)
{
    static const int registers[] = {RDI, RSI, RDX, R10, R8, R9};
    return core->registers.general[registers[position]];
}

static int futex_command(const struct core *core)
{
    return core->registers.general[RAX] == SYS_futex ? (int)argument(core, 1) & FUTEX_CMD_MASK : -1;
}

void read_clock(struct core *core)
{
    clockid_t clock = (clockid_t)argument(core, 0);
    uint64_t now = core->clock / NS;
    time_t start = START_SECONDS;
    if (clock == CLOCK_THREAD_CPUTIME_ID) {
        now -= core->idle_time / NS;
        start = 0;
    } else if (clock < 0 || clock == CLOCK_PROCESS_CPUTIME_ID) {
        die("cannot simulate clock %d", clock);
    }
    *(struct timespec *)argument(core, 1) = (struct timespec){start + now / NS_PER_SECOND, now % NS_PER_SECOND};
    core->registers.general[RAX] = 0;
}

static uint64_t deadline_of(const struct core *core, const struct timespec *time, bool is_absolute)
{
    if (time == NULL || time->tv_sec > 100 * START_SECONDS)
        return NEVER;
    int64_t ns = (time->tv_sec - (is_absolute ? START_SECONDS : 0)) * NS_PER_SECOND + time->tv_nsec;
    return (is_absolute ? 0 : core->clock) + (ns < 0 ? 0 : (uint64_t)ns * NS) + cost(COST_SLACK);
}

/* The first in the address's queue. */
static struct core *find_sleeper(uintptr_t address, uint32_t bitset)
{
    struct core *first = NULL;
    for (struct core *core = cores; core < cores + core_count; core++) {
        if (core->state == ASLEEP && core->futex.address == address && (core->futex.bitset & bitset) != 0 &&
            (first == NULL || core->futex.ticket < first->futex.ticket))
            first = core;
    }
    return first;
}

static long wait_on_futex(struct core *core, uint32_t bitset, bool is_absolute)
{
    if (*(uint32_t *)argument(core, 0) != (uint32_t)argument(core, 2)) {
        counts.refused_waits++;
        return -EAGAIN;
    }
    uint64_t deadline = deadline_of(core, (struct timespec *)argument(core, 3), is_absolute);
    if (deadline <= core->clock)
        return -ETIMEDOUT;
    core->futex.address = argument(core, 0);
    core->futex.bitset = bitset;
    core->futex.ticket = next_ticket++;
    core->state = ASLEEP;
    core->idle_since = core->clock + cost(COST_SLEEP);
    core->clock = later(deadline, core->idle_since);
    return -ETIMEDOUT; /* unless a wake overwrites it */
}

static long wake(struct core *waker, int most, uint32_t bitset)
{
    long woken = 0;
    struct core *sleeper;
    while (woken < most && (sleeper = find_sleeper(argument(waker, 0), bitset)) != NULL) {
        waker->clock += cost(COST_WAKE);
        sleeper->state = WAKING;
        sleeper->clock = later(waker->clock + cost(COST_LATENCY), sleeper->idle_since);
        sleeper->registers.general[RAX] = 0;
        reschedule(sleeper);
        woken++;
    }
    return woken;
}

static long requeue(struct core *core)
{
    uintptr_t from = argument(core, 0), to = argument(core, 4);
    long woken = wake(core, (int)argument(core, 2), FUTEX_BITSET_MATCH_ANY), moved = 0;
    struct core *sleeper;
    while (from != to && moved < (int)argument(core, 3) &&
           (sleeper = find_sleeper(from, FUTEX_BITSET_MATCH_ANY)) != NULL) {
        core->clock += cost(COST_TRANSFER); /* of the sleeper's entry in the queue */
        sleeper->futex.address = to;
        sleeper->futex.ticket = next_ticket++;
        moved++;
    }
    return woken + moved;
}

static long futex(struct core *core)
{
    /* Linux wakes one even when asked for none. */
    int most = (int)argument(core, 2) > 0 ? (int)argument(core, 2) : 1;
    uint32_t last = (uint32_t)argument(core, 5);
    counts.futex_calls++;
    switch (futex_command(core)) {
    case FUTEX_WAIT:
        return wait_on_futex(core, FUTEX_BITSET_MATCH_ANY, false);
    case FUTEX_WAIT_BITSET:
        return wait_on_futex(core, last, true);
    case FUTEX_WAKE:
        return wake(core, most, FUTEX_BITSET_MATCH_ANY);
    case FUTEX_WAKE_BITSET:
        return wake(core, most, last);
    case FUTEX_CMP_REQUEUE:
        return *(uint32_t *)argument(core, 0) == last ? requeue(core) : -EAGAIN;
    case FUTEX_REQUEUE:
        return requeue(core);
    default:
        die("cannot simulate futex command %d", futex_command(core));
    }
}

/* Simulated memory is sequentially consistent, so only the price is left of it. */
static long membarrier(struct core *caller)
{
    if (argument(caller, 0) == MEMBARRIER_CMD_QUERY)
        return MEMBARRIER_CMD_PRIVATE_EXPEDITED | MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED;
    if (argument(caller, 0) != MEMBARRIER_CMD_PRIVATE_EXPEDITED)
        return 0;
    for (struct core *core = cores; core < cores + core_count; core++) {
        if (core->state == RUNNING || core->state == AWAITING_LINE) {
            core->clock += cost(COST_INTERRUPT);
            reschedule(core);
        }
    }
    return 0;
}

static long get_affinity(const struct core *core)
{
    uint64_t all = UINT64_MAX >> (MAX_CORES - core_count);
    memcpy((void *)argument(core, 2), &all, sizeof all);
    return sizeof all;
}

static long answer(struct core *core)
{
    switch (core->registers.general[RAX]) {
    case SYS_futex:
        return futex(core);
    case SYS_sched_yield:
        counts.yields++;
        return 0;
    case SYS_clock_gettime:
        read_clock(core);
        return 0;
    case SYS_sched_getparam:
        *(int *)argument(core, 1) = 0;
        return 0;
    case SYS_sched_getscheduler:
        return SCHED_OTHER;
    case SYS_sched_getaffinity:
        return get_affinity(core);
    case SYS_membarrier:
        return membarrier(core);
    case SYS_gettid:
        return FIRST_THREAD_ID + core->index;
    case SYS_getpid:
        return FIRST_THREAD_ID - 1;
    default:
        die("cannot simulate system call %lu", core->registers.general[RAX]);
    }
}

/* The futex word that the call compares, or 0. */
uintptr_t word_read_by_kernel(const struct core *core)
{
    int command = futex_command(core);
    bool compares = command == FUTEX_WAIT || command == FUTEX_WAIT_BITSET || command == FUTEX_CMP_REQUEUE;
    return compares ? argument(core, 0) : 0;
}

/* Futex calls on one address take turns, but a wake that finds no sleeper takes no lock. */
void enter_kernel(struct core *core)
{
    core->clock += cost(COST_SYSCALL);
    if (futex_command(core) < 0 ||
        (word_read_by_kernel(core) == 0 && find_sleeper(argument(core, 0), FUTEX_BITSET_MATCH_ANY) == NULL))
        return;
    struct line *line = line_at(argument(core, 0));
    core->clock = later(core->clock, line->futex_bucket_free_at) + cost(COST_BUCKET);
    line->futex_bucket_free_at = core->clock;
}

void system_call(struct core *core)
{
    core->registers.general[RAX] = (uint64_t)answer(core);
}

/* A core whose turn comes while it is still asleep has timed out. */
void resume(struct core *core)
{
    counts.wake_ups++;
    counts.timeouts += core->state == ASLEEP;
    core->idle_time += core->clock - core->idle_since;
    core->clock += cost(COST_RESUME);
    core->state = RUNNING;
}
