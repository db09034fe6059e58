/* What things take. These are round figures for a large server, not measurements of one. */
#include "machine.h"

struct cost_entry costs[COSTS] = {
    [COST_INSTRUCTION] = {"instruction", NS / 4, "any instruction"},
    [COST_ATOMIC] = {"atomic", 5 * NS, "a locked instruction or a fence, besides any transfer"},
    [COST_PAUSE] = {"pause", 25 * NS, "the pause instruction"},
    [COST_CLOCK] = {"clock", 10 * NS, "reading the time-stamp counter; clock_gettime takes twice this"},
    [COST_TRANSFER] = {"transfer", 60 * NS, "fetching a line from another core, or the right to write it"},
    [COST_HOLD] = {"hold", 10 * NS, "how long a core keeps a line that has just arrived"},
    [COST_SHARE] = {"share", 10 * NS, "how long a read occupies a line when it follows another read"},
    [COST_SYSCALL] = {"syscall", 250 * NS, "any system call"},
    [COST_BUCKET] = {"bucket", 150 * NS, "how long a futex call holds the kernel's lock for its address"},
    [COST_SLEEP] = {"sleep", 3 * US, "CPU time to go to sleep"},
    [COST_WAKE] = {"wake", 2 * US, "the waker's CPU time for each thread that it wakes"},
    [COST_LATENCY] = {"latency", 5 * US, "from a wake until the sleeper's core starts"},
    [COST_RESUME] = {"resume", 3 * US, "CPU time from then until the sleeper's call returns"},
    [COST_SLACK] = {"slack", 50 * US, "how late a timeout comes"},
    [COST_INTERRUPT] = {"interrupt", 2 * US, "what membarrier takes from each running core"},
};
