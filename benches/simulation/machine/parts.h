/* What the parts of the machine know of each other. */
#ifndef PARTS_H
#define PARTS_H

#include "../../common/common.h"
#include "machine.h"

#define NEVER (UINT64_MAX / MAX_CORES)

/* In the order of their encodings. */
enum { RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8, R9, R10, NO_REGISTER = 16 };

/* native.S knows this layout. */
struct registers {
    uint64_t general[NO_REGISTER + 1]; /* the last is always 0 */
    uint64_t flags;
    _Alignas(64) uint8_t vectors[4096]; /* an XSAVE area */
};

enum access { NO_ACCESS, READ, WRITE, ATOMIC, PREFETCH_FOR_WRITE, KERNEL };

enum ending {
    FALL_THROUGH,
    BRANCH,
    JUMP,
    CALL,
    RETURN,
    READ_COUNTER,
    READ_COUNTER_AND_CORE,
    ENTER_KERNEL,
    SYSTEM_CALL,
    BUILT_IN,
};

struct operand {
    uint64_t displacement;
    uint8_t base;
    uint8_t index;
    uint8_t scale;
    bool is_thread_local;
};

struct core;

/* Instructions that run without a break. Only the first may have a memory operand. */
struct block {
    enum access access;
    enum ending ending;
    struct operand operand;
    struct line *last_line;
    const uint8_t *code; /* the copy that runs; NULL if there is nothing to run */
    bool uses_vectors;
    enum { TO_TARGET, TO_REGISTER, TO_MEMORY } destination;
    uint8_t target_register;
    uint64_t time;
    uintptr_t target;
    uintptr_t end;
    struct block *last_target;
    struct block *successor;
    void (*built_in)(struct core *core);
    struct site site;
    struct block *next_in_bucket;
};

struct line {
    uintptr_t number;
    uint64_t holders; /* a bit for each core; a sole holder may write */
    uint64_t free_at;
    uint64_t futex_bucket_free_at;
    bool last_request_was_read;
    bool was_written;
    bool was_shared;
};

enum state { RUNNING, AWAITING_LINE, ASLEEP, WAKING, FINISHED };

struct core {
    int index;
    enum state state;
    uint64_t clock; /* while asleep, the timeout */
    struct block *block;
    uintptr_t thread_pointer;
    uint64_t idle_since;
    uint64_t idle_time;
    struct {
        uintptr_t address;
        uint32_t bitset;
        uint64_t ticket; /* the place in the queue */
    } futex;
    struct registers registers;
};

static inline uint64_t cost(enum cost kind)
{
    return costs[kind].time;
}

static inline uint64_t later(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static inline uint64_t earlier(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

/* machine.c */
extern struct core cores[MAX_CORES];
extern int core_count;
extern struct counts counts;
void reschedule(const struct core *core);

/* threads.c */
enum { FIRST_THREAD_ID = 1000 };
void create_thread(struct core *core);

/* translate.c */
struct block *block_at(uintptr_t address);
struct block *all_blocks(size_t *count);
void define_built_in(void *function, void (*built_in)(struct core *core));

/* native.S */
extern uint64_t native_address, native_spill;
extern bool native_branch_taken;
void native_run(struct registers *registers, const uint8_t *code);
void native_run_with_vectors(struct registers *registers, const uint8_t *code);
void native_return(void);

/* cache.c */
struct line *line_at(uintptr_t address);
bool needs_transfer(const struct line *line, const struct core *core, bool is_write);
uint64_t reserve_line(struct line *line, uint64_t time, bool is_write);
void take_line(struct line *line, const struct core *core, bool is_write);

/* kernel.c */
void enter_kernel(struct core *core);
uintptr_t word_read_by_kernel(const struct core *core);
void system_call(struct core *core);
void resume(struct core *core);
void read_clock(struct core *core);

#endif
