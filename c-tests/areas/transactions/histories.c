/* Records every run of random transactions, and looks for one order that explains them all.
 *
 * A transaction reads each cell that it writes, and writes its own number, so the record shows which
 * version followed which. A run must then come after the writers of what it read, before those who
 * replaced that, and after whatever had ended when it began. Those constraints have no cycle exactly
 * if the history is strictly serialisable. Runs that did not commit are included, which is opacity.
 */
#include "transactions.h"

enum { THREADS = 4, TRANSACTIONS = 5000, CELLS = 12, MOST_RUNS = 6 * THREADS * TRANSACTIONS + 1 };
enum { UNREAD = -1, POISON = -2 };

/* Both words hold the number of the last run to write them. A writer may read only one. */
static rsync_word_t cells[CELLS][2];

/* Run 0 stands for the first values. */
static struct run {
    int began, ended;
    bool has_committed;
    int read[CELLS];
    bool wrote[CELLS];
} runs[MOST_RUNS];
static int run_count, ticks;

struct script {
    uint64_t seed;
    int began, run;
};

static void read_cell(rsync_tx_t *tx, struct script *script, int cell)
{
    struct run *run = &runs[script->run];
    rsync_word_t version = get(tx, &cells[cell][random_below(&script->seed, 2)]);
    if (run->wrote[cell])
        CHECK_EQ(version, script->run);
    else if (run->read[cell] != UNREAD)
        CHECK_EQ(version, run->read[cell]);
    else
        run->read[cell] = (int)version;
    CHECK_GE(version, 0);
}

static int write_cell(rsync_tx_t *tx, void *argument)
{
    struct script *script = argument;
    int cell = random_below(&script->seed, CELLS);
    read_cell(tx, script, cell);
    put(tx, &cells[cell][0], script->run);
    put(tx, &cells[cell][1], script->run);
    runs[script->run].wrote[cell] = true;
    return 0;
}

static int poison_and_decline(rsync_tx_t *tx, void *argument)
{
    struct script *script = argument;
    read_cell(tx, script, random_below(&script->seed, CELLS));
    put(tx, &cells[random_below(&script->seed, CELLS)][0], POISON);
    return DECLINED;
}

static int poison_and_retry(rsync_tx_t *tx, void *script)
{
    poison_and_decline(tx, script);
    return rsync_tx_retry(tx);
}

static int act_at_random(rsync_tx_t *tx, void *argument)
{
    struct script *script = argument;
    script->run = ADD(run_count, 1);
    CHECK_LT(script->run, MOST_RUNS);
    runs[script->run].began = script->began;
    memset(runs[script->run].read, UNREAD, sizeof runs->read);
    for (int steps = 1 + random_below(&script->seed, 8); steps > 0; steps--) {
        uint32_t choice = random_below(&script->seed, 100);
        if (choice < 65)
            read_cell(tx, script, random_below(&script->seed, CELLS));
        else if (choice < 80)
            write_cell(tx, script);
        else if (choice < 85)
            CHECK_OK(rsync_tx_run(write_cell, script));
        else if (choice < 90)
            CHECK_OK(rsync_tx_orelse(tx, poison_and_retry, script, write_cell, script));
        else if (choice < 96)
            CHECK_EQ(rsync_tx_run(poison_and_decline, script), DECLINED);
        else if (choice < 98)
            return poison_and_decline(tx, script);
        else
            sleep_us(1);
    }
    return 0;
}

static int run_scripts(void *seed)
{
    struct script script = {.seed = (uintptr_t)seed};
    for (int i = 0; i < TRANSACTIONS; i++) {
        script.began = ADD(ticks, 1);
        int status = rsync_tx_run(act_at_random, &script);
        CHECK(status == 0 || status == DECLINED);
        runs[script.run].has_committed = status == 0;
        runs[script.run].ended = ADD(ticks, 1);
    }
    return 0;
}

/* The nodes are the runs, and then the ticks. */
enum { NODES = MOST_RUNS + 2 * THREADS * TRANSACTIONS + 1 };
static struct edge {
    int to;
    struct edge *next;
} *edges[NODES];
static int predecessors[NODES];

static void order(int earlier, int later)
{
    if (earlier == later)
        return;
    struct edge *edge = malloc(sizeof *edge);
    *edge = (struct edge){later, edges[earlier]};
    edges[earlier] = edge;
    predecessors[later]++;
}

static bool has_cycle(void)
{
    static int sorted[NODES];
    int count = 0;
    for (int node = 0; node < NODES; node++)
        if (predecessors[node] == 0)
            sorted[count++] = node;
    for (int i = 0; i < count; i++)
        for (struct edge *edge = edges[sorted[i]]; edge != NULL; edge = edge->next)
            if (--predecessors[edge->to] == 0)
                sorted[count++] = edge->to;
    return count < NODES;
}

static const char *verdict(void)
{
    static int replaced_by[MOST_RUNS][CELLS];
    for (int id = 1; id <= run_count; id++) {
        for (int cell = 0; cell < CELLS; cell++) {
            if (!runs[id].has_committed || !runs[id].wrote[cell])
                continue;
            int *successor = &replaced_by[runs[id].read[cell]][cell];
            if (*successor != 0)
                return "a lost update";
            *successor = id;
        }
    }
    for (int id = 1; id <= run_count; id++) {
        for (int cell = 0; cell < CELLS; cell++) {
            int writer = runs[id].read[cell];
            if (writer == UNREAD)
                continue;
            if (writer != 0 && !(runs[writer].has_committed && runs[writer].wrote[cell]))
                return "a read of something never committed";
            order(writer, id);
            if (replaced_by[writer][cell] != 0)
                order(id, replaced_by[writer][cell]);
        }
        order(MOST_RUNS + runs[id].began, id);
        if (runs[id].ended != 0)
            order(id, MOST_RUNS + runs[id].ended);
    }
    for (int tick = 0; tick < ticks; tick++)
        order(MOST_RUNS + tick, MOST_RUNS + tick + 1);
    return has_cycle() ? "no serial order" : "opaque";
}

static const struct {
    const char *name;
    uintptr_t seed;
    const char *options;
} seeds[] = {{"seed_100", 100, ""}, {"seed_200", 200, ""}, {"seed_300", 300, "spin=off"}};

TEST_EACH(random_transactions_are_serialisable_and_opaque, seeds, with_options(variant->options))
{
    struct task *threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        threads[i] = start_thread(run_scripts, (void *)(variant->seed + i));
    for (int i = 0; i < THREADS; i++)
        CHECK_OK(finish(threads[i]));
    printf("%d runs of %d transactions\n", run_count, THREADS * TRANSACTIONS);
    CHECK_GE(run_count, THREADS * TRANSACTIONS + 10);
    CHECK_STR(verdict(), "opaque");
}

static const struct {
    const char *name;
    struct run first, second;
    const char *verdict;
} faults[] = {
    {"write_skew", {1, 3, true, {0, 0}, {true, false}}, {2, 4, true, {0, 0}, {false, true}}, "no serial order"},
    {"torn_doomed_run", {1, 3, true, {0, 0}, {true, true}}, {2, 0, false, {0, 1}, {false}}, "no serial order"},
    {"stale_read", {1, 2, true, {0}, {true}}, {3, 4, true, {0}, {false}}, "no serial order"},
    {"lost_update", {1, 3, true, {0}, {true}}, {2, 4, true, {0}, {true}}, "a lost update"},
    {"dirty_read", {1, 3, false, {0}, {true}}, {2, 4, true, {1}, {false}}, "a read of something never committed"},
};

TEST_EACH(the_checker_finds, faults)
{
    runs[1] = variant->first;
    runs[2] = variant->second;
    run_count = 2;
    ticks = 4;
    CHECK_STR(verdict(), variant->verdict);
}
