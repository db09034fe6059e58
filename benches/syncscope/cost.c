/* What watching a program costs, in each of syncscope's modes and under two other tools. */
#include "../programs/programs.h"

#include <getopt.h>
#include <stdlib.h>
#include <string.h>

struct tool {
    struct peer peer;
    double target;  /* the most that db_bench may be slowed by; 0 for none */
    int work_share; /* a slow tool gets this many times less work */
    bool rebuilds;
};

/* Libraries are named relative to this program. Every ratio is to the first tool. */
static struct tool tools[] = {
    {.peer = {"off", .library = "../lib/librsync.so"}},
    {.peer = {"no-hooks", .library = "unwatched.so"}},
    {{"deadlock=report", .library = "../lib/librsync.so", .options = "deadlock=report"}, .target = 1.05},
    {{"run", .wrapper = "\"$SYNCSCOPE\" run --"}, .target = 1.05},
    {{"profile", .wrapper = "\"$SYNCSCOPE\" profile -o profile.txt --"}, .target = 1.1},
    {{"check", .wrapper = "\"$SYNCSCOPE\" check -o check.txt --"}, .target = 2},
    {{"helgrind", .wrapper = "valgrind --tool=helgrind --log-file=/dev/null"}, .work_share = 100},
    /* gcc 12's runtime cannot cope with the address randomisation of newer kernels. */
    {{"tsan", .wrapper = "setarch -R"}, .work_share = 10, .rebuilds = true},
};
_Static_assert(COUNT(tools) <= MAX_PEERS, "a result has room for every tool");

static const struct program transfers = {
    "transfers", "two nested locks and no other work",
    .command = "\"$TRANSFERS\" $THREADS 1000 $WORK", .work_per_ms = 4000,
    .rate_pattern = "([0-9]+) transfers/sec",
};

/* Its figure is not a rate, but the program's peak memory. */
static const struct program million_locks = {
    "million-locks", "the same on a million accounts",
    .command = "\"$TRANSFERS\" $THREADS 1000000 1000000", .rate_pattern = "([0-9]+) kB at most",
};

static struct options options = {.cells = "", .rounds = 9, .milliseconds = 1000};

static bool can_run(const struct tool *tool, const struct cell *cell)
{
    const struct program *program = cell->workload;
    bool is_ours = program->executable == NULL;
    return tool->peer.chosen && (is_ours || !tool->rebuilds);
}

static void run_once(const struct tool *tool, const struct cell *cell, struct sample *sample)
{
    struct options scaled = options;
    if (tool->work_share != 0)
        scaled.milliseconds = options.milliseconds / tool->work_share + 1;
    char *program = beside_executable(tool->rebuilds ? "transfers-tsan" : "transfers");
    setenv("TRANSFERS", program, 1);
    free(program);
    if (!run_program(cell, &tool->peer, &scaled, sample))
        die("%s failed under %s", cell->name, tool->peer.name);
}

/* The slow tools are far outside the noise, and take long to start. */
static int rounds_of(const struct tool *tool)
{
    return tool->work_share != 0 && options.rounds > 3 ? 3 : options.rounds;
}

static void measure_time(const struct cell *cell, bool has_targets)
{
    static struct sample samples[MAX_PEERS][MAX_ROUNDS];
    struct result result = {.cell = cell};
    for (int round = 0; round < options.rounds; round++) {
        for (size_t turn = 0; turn < COUNT(tools); turn++) {
            size_t index = (round + turn) % COUNT(tools);
            result.samples[index] = samples[index];
            if (can_run(&tools[index], cell) && round < rounds_of(&tools[index]))
                run_once(&tools[index], cell, &samples[index][round]);
        }
    }
    result.rounds = options.rounds;
    printf("\n%s: %s; %.0f a second when off\n", cell->name, cell->description,
           estimate_metric(&result, 0, RATE).median);
    for (size_t index = 1; index < COUNT(tools); index++) {
        const struct tool *tool = &tools[index];
        if (!can_run(tool, cell))
            continue;
        result.rounds = rounds_of(tool);
        struct estimate time = estimate_ratio(&result, 0, index);
        printf("  %-16s %7.3f (%.3f-%.3f)", tool->peer.name, time.median, time.low, time.high);
        if (has_targets && tool->target != 0)
            printf("  <%g %s%s", tool->target, time.median < tool->target ? "met" : "MISSED",
                   time.low < tool->target && tool->target <= time.high ? "~" : "");
        putchar('\n');
    }
}

static void measure_memory(const struct cell *cell)
{
    static struct sample sample;
    printf("\n%s: %s; the program's peak memory\n", cell->name, cell->description);
    for (const struct tool *tool = tools; tool < tools + COUNT(tools); tool++) {
        /* The other tools keep a graph of all lock orders, and need many minutes for this one. */
        if (can_run(tool, cell) && tool->work_share == 0) {
            run_once(tool, cell, &sample);
            printf("  %-16s %5.0f MB\n", tool->peer.name, sample.metrics[RATE] / 1024);
        }
    }
}

static struct cell own_cell(const struct program *program, int threads)
{
    struct cell cell = {.description = program->description, .threads = threads, .workload = program};
    snprintf(cell.name, sizeof cell.name, "%s/%d", program->name, threads);
    return cell;
}

static int choose_cells(struct cell *cells)
{
    static struct cell catalogue[MAX_CELLS];
    int count = 0;
    for (int i = 0, total = list_cells(catalogue); i < total; i++) {
        if (catalogue[i].setting == FREE && strstr(catalogue[i].name, "db_bench") != NULL)
            cells[count++] = catalogue[i];
    }
    int threads = cells[0].threads;
    cells[count++] = own_cell(&transfers, 1);
    cells[count++] = own_cell(&transfers, threads);
    cells[count++] = own_cell(&million_locks, threads);
    return count;
}

static void read_arguments(int argc, char **argv)
{
    static const struct option known[] = {
        {"cells", required_argument, NULL, 'c'},  {"tools", required_argument, NULL, 't'},
        {"rounds", required_argument, NULL, 'r'}, {"ms", required_argument, NULL, 'm'}, {0},
    };
    const char *chosen = NULL;
    for (int letter; (letter = getopt_long(argc, argv, "", known, NULL)) != -1 || optind < argc;) {
        if (letter == 'c')
            options.cells = optarg;
        else if (letter == 't')
            chosen = optarg;
        else if (letter == 'r')
            options.rounds = parse_number("--rounds", optarg, MAX_ROUNDS);
        else if (letter == 'm')
            options.milliseconds = parse_number("--ms", optarg, 600000);
        else
            die("usage: cost [--cells WORD] [--tools LIST] [--rounds N] [--ms N]");
    }
    for (struct tool *tool = tools; tool < tools + COUNT(tools); tool++) {
        tool->peer.chosen = tool == tools || chosen == NULL || strstr(chosen, tool->peer.name) != NULL;
        if (tool->peer.library != NULL)
            tool->peer.library = beside_executable(tool->peer.library);
        options.peers[options.peer_count++] = tool->peer;
    }
}

int main(int argc, char **argv)
{
    static struct cell cells[MAX_CELLS];
    read_arguments(argc, argv);
    start_runner();
    setenv("SYNCSCOPE", beside_executable("../bin/syncscope"), 1);
    setlinebuf(stdout);
    printf("Time for the same work, as a ratio to the library with nothing switched on. Medians of %d\n"
           "rounds, with a %.0f%% interval; ~ marks a target that lies inside it.\n",
           options.rounds, 100 * interval_confidence(options.rounds));
    int measured = 0;
    for (int i = 0, count = choose_cells(cells); i < count; i++) {
        const struct program *program = cells[i].workload;
        if (strstr(cells[i].name, options.cells) == NULL)
            continue;
        measured++;
        if (program->executable != NULL)
            prepare_program(&cells[i], &options);
        if (program == &million_locks)
            measure_memory(&cells[i]);
        else
            measure_time(&cells[i], program != &transfers);
    }
    if (measured == 0)
        die("no cell has '%s' in its name", options.cells);
}
