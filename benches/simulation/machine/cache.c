/* The directory: which cores hold each cache line, and when it can next move. Caches never fill, so
 * a line with one holder is modified or exclusive, and one with more is shared. */
#include "parts.h"

enum { TABLE_BITS = 16, TABLE_SIZE = 1 << TABLE_BITS };

static struct line lines[TABLE_SIZE];
static size_t line_count;

struct line *line_at(uintptr_t address)
{
    uintptr_t number = address / LINE_SIZE;
    size_t slot = number * UINT64_C(0x9e3779b97f4a7c15) >> (64 - TABLE_BITS);
    while (lines[slot].number != number && lines[slot].number != 0)
        slot = (slot + 1) % TABLE_SIZE;
    if (lines[slot].number == 0 && ++line_count > TABLE_SIZE / 2)
        die("too much memory to simulate");
    lines[slot].number = number;
    return &lines[slot];
}

/* A line that nobody holds comes from memory, once, which is free here. */
bool needs_transfer(const struct line *line, const struct core *core, bool is_write)
{
    uint64_t own = UINT64_C(1) << core->index;
    return (line->holders & ~own) != 0 && (is_write || (line->holders & own) == 0);
}

/* Requests are served in the order of their arrival. Returns when this one's turn comes. */
uint64_t reserve_line(struct line *line, uint64_t time, bool is_write)
{
    uint64_t turn = later(time, line->free_at);
    bool only_shares = !is_write && line->last_request_was_read;
    line->free_at = turn + (only_shares ? cost(COST_SHARE) : cost(COST_TRANSFER) + cost(COST_HOLD));
    line->last_request_was_read = !is_write;
    return turn;
}

void take_line(struct line *line, const struct core *core, bool is_write)
{
    uint64_t own = UINT64_C(1) << core->index;
    line->was_shared |= (line->holders & ~own) != 0;
    line->was_written |= is_write;
    line->holders = is_write ? own : line->holders | own;
}
