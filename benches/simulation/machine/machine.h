/* A simulated multiprocessor that runs this process's own machine code, one thread to a core.
 * There is one machine in a process, and it is started once. */
#ifndef MACHINE_H
#define MACHINE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { MAX_CORES = 64, LINE_SIZE = 64 };

/* Simulated time is in picoseconds, since an instruction takes less than a nanosecond. */
#define NS UINT64_C(1000)
#define US (1000 * NS)
#define MS (1000 * US)

enum cost {
    COST_INSTRUCTION,
    COST_ATOMIC,
    COST_PAUSE,
    COST_CLOCK,
    COST_TRANSFER,
    COST_HOLD,
    COST_SHARE,
    COST_SYSCALL,
    COST_BUCKET,
    COST_SLEEP,
    COST_WAKE,
    COST_LATENCY,
    COST_RESUME,
    COST_SLACK,
    COST_INTERRUPT,
    COSTS
};

extern struct cost_entry {
    const char *name;
    uint64_t time;
    const char *description;
} costs[COSTS];

struct counts {
    uint64_t transfers;
    uint64_t wake_ups; /* sleeps that ended, by a wake or by a timeout */
    uint64_t timeouts;
    uint64_t futex_calls;
    uint64_t refused_waits; /* the word had changed */
    uint64_t yields;
    uint64_t cpu_time;
};

/* An instruction that has run. */
struct site {
    uintptr_t address;
    const char *action; /* what it does to memory */
    bool is_called_by_program;
    uint64_t transfers;
    uint64_t stall_time;
};

/* Zeroed memory whose address is the same in every run, since libraries hash addresses. */
void *machine_allocate(size_t size);
void machine_start(int core_count, void (*thread)(int index));
/* Returns whether every thread has finished. Dies if those left can never wake. */
bool machine_run_until(uint64_t time);
/* Says on standard error what each unfinished thread is doing. */
void machine_describe_threads(void);
/* These two count from the start, or from the last reset. */
struct counts machine_counts(void);
struct site *machine_sites(size_t *count);
void machine_reset_counts(void);

/* For simulated threads. The machine answers these calls itself. */
void machine_compute(uint64_t time);
uint64_t machine_peek(const volatile uint64_t *word); /* a read that the caches do not see */
__attribute__((noreturn)) void machine_fail(const char *message);

#define TEXT_OF_(value) #value
#define TEXT_OF(value) TEXT_OF_(value)
#define REQUIRE(condition) \
    ((condition) ? (void)0 : machine_fail(__FILE__ ":" TEXT_OF(__LINE__) ": " #condition))
#define OK(call) REQUIRE((call) == 0)

#endif
