/* Runs the cores in the order of their clocks, a block at a time. */
#include "parts.h"

#include <dlfcn.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

/* How far a core may get ahead of the others while it touches nothing that they share. */
#define RUN_AHEAD US
#define COUNTER_MHZ 2700
/* An hour after boot, since a library may take a time of 0 for "long ago". */
#define COUNTER_START (UINT64_C(3600) * 1000000 * COUNTER_MHZ)

enum { MXCSR_OFFSET = 24, DEFAULT_MXCSR = 0x1f80 };

_Static_assert(offsetof(struct registers, flags) == 17 * 8 && offsetof(struct registers, vectors) == 192,
               "native.S expects this layout");

struct core cores[MAX_CORES];
int core_count;
struct counts counts;

static uint64_t now;
static uint64_t cpu_time_at_reset;

/* A tournament tree of turns, each a clock with the core's index in its low bits. */
static uint64_t turns[2 * MAX_CORES];

static uint64_t turn_of(const struct core *core)
{
    return core->clock * MAX_CORES + (uint64_t)core->index;
}

void reschedule(const struct core *core)
{
    uint64_t turn = turn_of(core);
    for (size_t node = MAX_CORES + (size_t)core->index; node > 0; node /= 2) {
        turns[node] = turn;
        turn = earlier(turn, turns[node ^ 1]);
    }
}

static uint64_t first_turn_of_others(const struct core *core)
{
    uint64_t turn = UINT64_MAX;
    for (size_t node = MAX_CORES + (size_t)core->index; node > 1; node /= 2)
        turn = earlier(turn, turns[node ^ 1]);
    return turn;
}

static void push(struct core *core, uint64_t value)
{
    *(uint64_t *)(core->registers.general[RSP] -= 8) = value;
}

static uint64_t pop(struct core *core)
{
    return *(uint64_t *)((core->registers.general[RSP] += 8) - 8);
}

static uintptr_t address_of(const struct core *core, const struct operand *operand)
{
    const uint64_t *general = core->registers.general;
    return operand->displacement + general[operand->base] + general[operand->index] * operand->scale +
           (operand->is_thread_local ? core->thread_pointer : 0);
}

/* Gets the line for the block's first instruction. False means that other cores must run first. */
static bool access_memory(struct core *core, struct block *block, uintptr_t address, uint64_t others)
{
    struct line *line = block->last_line;
    if (line == NULL || line->number != address / LINE_SIZE)
        line = block->last_line = line_at(address);
    bool is_write = block->access != READ && block->access != KERNEL;
    bool misses = needs_transfer(line, core, is_write);
    if (turn_of(core) > others && (misses || (line->was_shared && line->was_written)))
        return false;
    if (misses && core->state != AWAITING_LINE) {
        uint64_t turn = reserve_line(line, core->clock, is_write);
        block->site.stall_time += turn - core->clock;
        core->clock = turn;
        core->state = AWAITING_LINE;
        if (turn_of(core) > others)
            return false;
    }
    core->state = RUNNING;
    take_line(line, core, is_write);
    if (misses) {
        core->clock += cost(COST_TRANSFER);
        counts.transfers++;
        block->site.transfers++;
        block->site.stall_time += cost(COST_TRANSFER);
    }
    return true;
}

static bool prepare(struct core *core, struct block *block, uint64_t others)
{
    if (block->access == NO_ACCESS)
        return true;
    if (block->access != KERNEL)
        return access_memory(core, block, native_address = address_of(core, &block->operand), others);
    if (turn_of(core) > others)
        return false;
    uintptr_t word = block->ending == SYSTEM_CALL ? word_read_by_kernel(core) : 0;
    return word == 0 || access_memory(core, block, word, others);
}

static struct block *successor_of(struct block *block)
{
    return block->successor != NULL ? block->successor : (block->successor = block_at(block->end));
}

static bool is_in_program(uintptr_t address)
{
    extern char __executable_start[], etext[];
    return address >= (uintptr_t)__executable_start && address < (uintptr_t)etext;
}

static struct block *jump(struct block *from, uintptr_t target)
{
    if (from->last_target == NULL || from->last_target->site.address != target) {
        from->last_target = block_at(target);
        if (from->ending != RETURN && is_in_program(from->site.address) && !is_in_program(target))
            from->last_target->site.is_called_by_program = true;
    }
    return from->last_target;
}

static uintptr_t target_of(const struct core *core, const struct block *block)
{
    if (block->destination == TO_MEMORY)
        return *(uintptr_t *)native_address;
    return block->destination == TO_REGISTER ? core->registers.general[block->target_register] : block->target;
}

static void read_counter(struct core *core)
{
    core->clock += cost(COST_CLOCK);
    uint64_t ticks = COUNTER_START + core->clock * COUNTER_MHZ / US;
    core->registers.general[RAX] = (uint32_t)ticks;
    core->registers.general[RDX] = ticks >> 32;
}

/* Returns the next block. */
static struct block *finish_block(struct core *core, struct block *block)
{
    switch (block->ending) {
    case FALL_THROUGH:
        break;
    case BRANCH:
        if (native_branch_taken)
            return jump(block, block->target);
        break;
    case JUMP:
        return jump(block, target_of(core, block));
    case CALL: {
        uintptr_t target = target_of(core, block);
        push(core, block->end);
        return jump(block, target);
    }
    case RETURN:
        return jump(block, pop(core));
    case READ_COUNTER_AND_CORE:
        core->registers.general[RCX] = (uint64_t)core->index;
        __attribute__((fallthrough));
    case READ_COUNTER:
        read_counter(core);
        break;
    case ENTER_KERNEL:
        enter_kernel(core);
        break;
    case SYSTEM_CALL:
        system_call(core);
        break;
    case BUILT_IN:
        block->built_in(core);
        return core->state == FINISHED ? NULL : block_at(pop(core));
    }
    return successor_of(block);
}

static void run_core(struct core *core)
{
    if (core->state == ASLEEP || core->state == WAKING)
        resume(core);
    uint64_t others = first_turn_of_others(core);
    uint64_t limit = earlier(others / MAX_CORES + RUN_AHEAD, now);
    while (core->clock < limit && prepare(core, core->block, others)) {
        struct block *block = core->block;
        if (block->uses_vectors)
            native_run_with_vectors(&core->registers, block->code);
        else if (block->code != NULL)
            native_run(&core->registers, block->code);
        core->clock += block->time;
        core->block = finish_block(core, block);
        /* The call may have put this core to sleep, or woken others. */
        if (block->ending == SYSTEM_CALL)
            break;
    }
    reschedule(core);
}

void machine_describe_threads(void)
{
    for (const struct core *core = cores; core < cores + core_count; core++) {
        if (core->state == FINISHED)
            continue;
        fprintf(stderr, "  thread %d ", core->index);
        if (core->state != ASLEEP) {
            fprintf(stderr, "is running\n");
            continue;
        }
        fprintf(stderr, "has slept since %lu us %s a timeout, on %#lx, which holds %#x\n", core->idle_since / US,
                core->clock == NEVER ? "without" : "with", core->futex.address, *(uint32_t *)core->futex.address);
    }
}

bool machine_run_until(uint64_t time)
{
    now = time;
    while (turns[1] / MAX_CORES < now)
        run_core(&cores[turns[1] % MAX_CORES]);
    int left = 0;
    for (int i = 0; i < core_count; i++)
        left += cores[i].state != FINISHED;
    if (left > 0 && turns[1] / MAX_CORES == NEVER) {
        machine_describe_threads();
        die("deadlock: %d of %d threads sleep, and nobody is left to wake them", left, core_count);
    }
    return left == 0;
}

/* The machine intercepts calls to these three, and noipa keeps the compiler from removing any. */
__attribute__((noipa)) void machine_compute(uint64_t time)
{
    die("only a simulated thread can compute for %lu ps", time);
}

__attribute__((noipa)) uint64_t machine_peek(const volatile uint64_t *word)
{
    return *word;
}

__attribute__((noipa)) void machine_fail(const char *message)
{
    die("broken invariant at %s", message);
}

static void compute(struct core *core)
{
    core->clock += core->registers.general[RDI];
}

static void peek(struct core *core)
{
    core->registers.general[RAX] = machine_peek((uint64_t *)core->registers.general[RDI]);
}

static void fail(struct core *core)
{
    machine_fail((char *)core->registers.general[RDI]);
}

static void get_time(struct core *core)
{
    core->clock += 2 * cost(COST_CLOCK);
    read_clock(core);
}

static void get_core(struct core *core)
{
    core->registers.general[RAX] = (uint64_t)core->index;
}

/* Its address is also where a thread's function returns to. */
static void finish_thread(struct core *core)
{
    core->state = FINISHED;
    core->idle_since = core->clock;
    core->clock = NEVER;
}

/* A library may go past glibc to the vDSO, whose own code would read the real machine's time. */
static void replace_vdso(void)
{
    void *vdso = dlopen("linux-vdso.so.1", RTLD_NOW | RTLD_NOLOAD);
    void *function = vdso != NULL ? dlsym(vdso, "__vdso_clock_gettime") : NULL;
    if (function != NULL)
        define_built_in(function, get_time);
}

void machine_start(int count, void (*thread)(int index))
{
    define_built_in(machine_compute, compute);
    define_built_in(machine_peek, peek);
    define_built_in(machine_fail, fail);
    define_built_in(clock_gettime, get_time);
    define_built_in(sched_getcpu, get_core);
    define_built_in(finish_thread, finish_thread);
    replace_vdso();
    memset(turns, 0xff, sizeof turns);
    for (core_count = 0; core_count < count; core_count++) {
        struct core *core = &cores[core_count];
        core->index = core_count;
        create_thread(core);
        memcpy(core->registers.vectors + MXCSR_OFFSET, &(uint32_t){DEFAULT_MXCSR}, sizeof(uint32_t));
        core->registers.general[RDI] = (uint64_t)core->index;
        push(core, (uintptr_t)finish_thread);
        core->block = block_at((uintptr_t)thread);
        reschedule(core);
    }
}

static uint64_t cpu_time(void)
{
    uint64_t total = 0;
    for (const struct core *core = cores; core < cores + core_count; core++) {
        bool is_idle = core->state != RUNNING && core->state != AWAITING_LINE;
        total += (is_idle ? earlier(now, core->idle_since) : now) - core->idle_time;
    }
    return total;
}

struct counts machine_counts(void)
{
    counts.cpu_time = cpu_time() - cpu_time_at_reset;
    return counts;
}

void machine_reset_counts(void)
{
    counts = (struct counts){0};
    cpu_time_at_reset = cpu_time();
    size_t count;
    struct block *blocks = all_blocks(&count);
    for (size_t i = 0; i < count; i++)
        blocks[i].site.transfers = blocks[i].site.stall_time = 0;
}

struct site *machine_sites(size_t *count)
{
    const struct block *blocks = all_blocks(count);
    struct site *sites = calloc(*count, sizeof *sites);
    if (sites == NULL)
        die("out of memory");
    for (size_t i = 0; i < *count; i++)
        sites[i] = blocks[i].site;
    return sites;
}
