/* Small programs whose counts can be worked out on paper. Each runs in a process of its own. */
#include "../simulation.h"

#include <dlfcn.h>
#include <errno.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
#include <x86intrin.h>

enum { ROUNDS = 10 };

/* Long enough for anything that one thread starts to be over. */
#define STEP MS

static struct {
    _Alignas(LINE_SIZE) _Atomic uint32_t word;
    _Atomic uint32_t neighbour;
} line[MAX_CORES];

#define EXPECT(actual, expected) expect(__LINE__, #actual, actual, expected, expected)
#define EXPECT_WITHIN(actual, least, slack) expect(__LINE__, #actual, actual, least, (least) + (slack))

static void expect(int source_line, const char *what, uint64_t actual, uint64_t least, uint64_t most)
{
    if (actual < least || actual > most)
        die("line %d: %s is %lu, not from %lu to %lu", source_line, what, actual, least, most);
}

static struct counts simulate(int cores, void (*thread)(int index))
{
    machine_start(cores, thread);
    EXPECT(machine_run_until(1000 * STEP), true);
    return machine_counts();
}

static uint64_t simulated_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

/* Calls `action` in four threads, one thread at a time. */
static void (*action)(int index);

static void take_turns(int index)
{
    machine_compute((uint64_t)index * STEP);
    for (int round = 0; round < ROUNDS; round++) {
        action(index);
        machine_compute(4 * STEP);
    }
}

/* Three of the four fetch `action` from the first, which got it from memory. */
static uint64_t transfers_in_turns(void (*each_turn)(int index))
{
    action = each_turn;
    return simulate(4, take_turns).transfers - 3;
}

static void add_to_own(int index)
{
    line[index].word++;
}

static void own_lines(void)
{
    EXPECT(transfers_in_turns(add_to_own), 0);
    EXPECT(line[3].word, ROUNDS);
}

static void add_to_neighbours(int index)
{
    ++*(index % 2 == 0 ? &line[0].word : &line[0].neighbour);
}

static void false_sharing(void)
{
    EXPECT(transfers_in_turns(add_to_neighbours), 4 * ROUNDS - 1);
}

static void load_and_swap(int index)
{
    uint32_t seen = line[0].word;
    REQUIRE(seen % 4 == (uint32_t)index && atomic_compare_exchange_strong(&line[0].word, &seen, seen + 1));
}

static void compare_and_swap(void)
{
    EXPECT(transfers_in_turns(load_and_swap), 2 * (4 * ROUNDS - 1));
}

static void prefetch_and_swap(int index)
{
    __asm__ volatile("prefetchw %0" : : "m"(line[0].word) : "memory");
    load_and_swap(index);
}

static void prefetch(void)
{
    EXPECT(transfers_in_turns(prefetch_and_swap), 4 * ROUNDS - 1);
}

static void write_or_read(int index)
{
    if (index == 0)
        line[0].word++;
    else
        REQUIRE(line[0].word != 0 && line[0].word <= ROUNDS);
}

static void one_writer(void)
{
    EXPECT(transfers_in_turns(write_or_read), 3 * ROUNDS + ROUNDS - 1);
}

static void add_once(int index)
{
    (void)index;
    line[0].word++;
}

static void queueing(void)
{
    uint64_t transfer = costs[COST_TRANSFER].time, turn = transfer + costs[COST_HOLD].time;
    struct counts counts = simulate(MAX_CORES, add_once);
    EXPECT(counts.transfers, MAX_CORES - 1);
    /* The first finds the line in memory, and the others wait for 0, 1, 2 ... turns. */
    uint64_t stalls = 63 * transfer + 62 * 63 / 2 * turn;
    EXPECT_WITHIN(counts.cpu_time, stalls + MAX_CORES * costs[COST_ATOMIC].time, MAX_CORES * 2 * NS);
    size_t count;
    const struct site *site = machine_sites(&count);
    while (site->transfers == 0)
        site++;
    EXPECT(site->transfers, MAX_CORES - 1);
    EXPECT(site->stall_time, stalls);
    EXPECT_WITHIN(site->address, (uintptr_t)add_once, 32);
}

/* What a thread holds in registers and thread-local storage must outlast other threads' turns. */
static void keep_state(int index)
{
    static _Thread_local volatile int own;
    own = index;
    __m128i vector = _mm_set1_epi32(index);
    uint64_t sum = (uint64_t)(index % 2) + INT64_MAX;
    bool overflowed, carried;
    /* The move waits for its line between the addition and the reading of its flags. */
    __asm__ volatile("add %[sum], %[sum]; movl %[index], %[word]"
                     : [sum] "+r"(sum), [word] "=m"(line[0].word), "+x"(vector), "=@cco"(overflowed), "=@ccc"(carried)
                     : [index] "r"(index));
    REQUIRE(overflowed && carried == (index % 2 == 1));
    REQUIRE(_mm_cvtsi128_si32(vector) == index && own == index && sched_getcpu() == index);
    clockid_t clock;
    OK(pthread_getcpuclockid(pthread_self(), &clock));
    REQUIRE(~(clock >> 3) == gettid());
}

static void thread_state(void)
{
    simulate(8, keep_state);
}

static void watch_clocks(int index)
{
    (void)index;
    uint64_t start = simulated_ns(), ticks = __rdtsc();
    for (int i = 0; i < 1000; i++)
        _mm_pause();
    uint64_t counted = (__rdtsc() - ticks) * 10 / 27, elapsed = simulated_ns() - start;
    uint64_t pauses = 1000 * costs[COST_PAUSE].time / NS;
    REQUIRE(counted >= pauses && counted <= elapsed && elapsed <= pauses + 1500);
}

static void clocks(void)
{
    simulate(1, watch_clocks);
}

static int (*vdso_clock_gettime)(clockid_t, struct timespec *);

static void ask_vdso(int index)
{
    (void)index;
    struct timespec now;
    OK(vdso_clock_gettime(CLOCK_MONOTONIC, &now));
    REQUIRE(simulated_ns() - ((uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec) < 100);
}

static void vdso_clock(void)
{
    vdso_clock_gettime = dlsym(dlopen("linux-vdso.so.1", RTLD_NOW | RTLD_NOLOAD), "__vdso_clock_gettime");
    EXPECT(vdso_clock_gettime != NULL, true);
    simulate(1, ask_vdso);
}

static long futex(int index, int command, int value, uintptr_t fourth, uint32_t last)
{
    long answer = syscall(SYS_futex, &line[index].word, command | FUTEX_PRIVATE_FLAG, value, fourth,
                          &line[1].word, last);
    return answer < 0 ? -errno : answer;
}

/* Threads 1 to 5 go to sleep in the opposite order, each with its own bit. */
static void wake_in_order(int index)
{
    static volatile uint64_t order;
    if (index != 0) {
        machine_compute((uint64_t)(5 - index) * STEP);
        OK(futex(0, FUTEX_WAIT_BITSET, 0, 0, 1u << index));
        order = order * 10 + (uint64_t)index;
        return;
    }
    machine_compute(5 * STEP);
    REQUIRE(futex(0, FUTEX_WAIT, 1, 0, 0) == -EAGAIN);
    REQUIRE(futex(0, FUTEX_WAKE_BITSET, 9, 0, 1 << 2) == 1);
    REQUIRE(futex(0, FUTEX_CMP_REQUEUE, 1, 2, 7) == -EAGAIN);
    REQUIRE(futex(0, FUTEX_CMP_REQUEUE, 1, 2, 0) == 3);
    REQUIRE(futex(0, FUTEX_WAKE, 9, 0, 0) == 1);
    REQUIRE(futex(1, FUTEX_WAKE, 1, 0, 0) == 1);
    REQUIRE(futex(1, FUTEX_WAKE, 9, 0, 0) == 1);
    machine_compute(STEP);
    REQUIRE(order == 25143);
}

static void futex_queues(void)
{
    struct counts counts = simulate(6, wake_in_order);
    EXPECT(counts.futex_calls, 12);
    EXPECT(counts.wake_ups, 5);
    EXPECT(counts.refused_waits, 1);
    EXPECT(counts.timeouts, 0);
}

static void time_out_twice(int index)
{
    uint64_t start = simulated_ns(), step = STEP / NS, end = start + 3 * step;
    REQUIRE(futex(index, FUTEX_WAIT, 0, (uintptr_t)&(struct timespec){0, step}, 0) == -ETIMEDOUT);
    REQUIRE((simulated_ns() - start) / step == 1);
    struct timespec deadline = {end / 1000000000, end % 1000000000};
    REQUIRE(futex(index, FUTEX_WAIT_BITSET, 0, (uintptr_t)&deadline, 1) == -ETIMEDOUT);
    REQUIRE(simulated_ns() - end - (costs[COST_SLACK].time + costs[COST_RESUME].time) / NS < 200);
}

static void timeouts(void)
{
    struct counts counts = simulate(1, time_out_twice);
    EXPECT(counts.timeouts, 2);
    EXPECT(counts.wake_ups, 2);
    uint64_t sleep = costs[COST_SYSCALL].time + costs[COST_BUCKET].time + costs[COST_SLEEP].time + costs[COST_RESUME].time;
    EXPECT_WITHIN(counts.cpu_time, 2 * sleep, 200 * NS);
}

static enum growth growth(double glibc_first, double glibc_last, double our_first, double our_last)
{
    struct figures first[] = {[GLIBC] = {{glibc_first}}, [RSYNC] = {{our_first}}};
    struct figures last[] = {[GLIBC] = {{glibc_last}}, [RSYNC] = {{our_last}}};
    return judge_growth(TRANSFERS, first, last);
}

static void marks(void)
{
    EXPECT(growth(3, 3, 0.001, 0.01), NO_FASTER);
    EXPECT(growth(3, 9, 20, 25), NO_FASTER);
    EXPECT(growth(9, 3, 5, 5), NO_FASTER);
    EXPECT(growth(9, 9, 1, 5), FASTER_BUT_BELOW);
    EXPECT(growth(3, 4, 1, 20), FASTER_AND_ABOVE);
}

/* These three must fail. */

static void sleep_unless_first(int index)
{
    if (index != 0)
        futex(0, FUTEX_WAIT, 0, 0, 0);
}

static void deadlock(void)
{
    simulate(3, sleep_unless_first);
}

static void ask_for_parent(int index)
{
    REQUIRE(getppid() > index);
}

static void unknown_call(void)
{
    simulate(1, ask_for_parent);
}

static void ask_for_time(int index)
{
    REQUIRE(time(NULL) > index);
}

static void real_time(void)
{
    simulate(1, ask_for_time);
}

int main(int argc, char **argv)
{
#define CASE(function) {#function, function}
    static const struct {
        const char *name;
        void (*run)(void);
    } cases[] = {
        CASE(own_lines), CASE(false_sharing), CASE(compare_and_swap), CASE(prefetch), CASE(one_writer),
        CASE(queueing),  CASE(thread_state),  CASE(clocks),           CASE(futex_queues), CASE(timeouts),
        CASE(marks),     CASE(vdso_clock),    CASE(deadlock),         CASE(unknown_call), CASE(real_time),
    };
    alarm(60);
    for (size_t i = 0; argc == 2 && i < COUNT(cases); i++) {
        if (strcmp(argv[1], cases[i].name) == 0) {
            cases[i].run();
            return 0;
        }
    }
    die("name one case");
}
