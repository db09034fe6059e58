/* The lock benchmark. For each run it executes itself again, with one peer's library preloaded. */
#include "workload.h"

#include <math.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define RUN_FLAG "--internal-run"

enum { HANG_LIMIT_MS = 30000 };

/* Measured once and passed to every run, so that all peers do the same work. */
static double loops_per_ns;

static void calibrate(const struct cell *cell, const struct options *options)
{
    (void)cell;
    (void)options;
    const int loops = 100000;
    for (int trials = loops_per_ns == 0 ? 100 : 0; trials > 0; trials--) {
        uint64_t began = now_ns();
        compute(loops);
        loops_per_ns = fmax(loops_per_ns, (double)loops / (now_ns() - began));
    }
}

static int serve_run(char **arguments)
{
    static struct cell cells[MAX_CELLS];
    const char *name = arguments[0];
    int count = list_cells(cells);
    struct cell *cell = cells;
    /* The count in the name follows the CPUs, which this process may have fewer of. */
    while (strcmp(((const struct workload *)cell->workload)->name, name) != 0)
        REQUIRE(++cell < cells + count);
    const struct workload *workload = cell->workload;
    cell->threads = atoi(arguments[1]);
    REQUIRE(cell->threads >= 1 && cell->threads <= MAX_THREADS);
    require_provider(workload->pattern->calls, getenv("LD_PRELOAD"));

    struct sample sample = {0};
    measure(cell, atof(arguments[2]), atof(arguments[3]), atoi(arguments[4]), &sample);
    REQUIRE(write(STDOUT_FILENO, &sample, sizeof sample) == sizeof sample);
    return 0;
}

static void exec_run(const struct cell *cell, const struct options *options)
{
    const struct workload *workload = cell->workload;
    char *self = realpath("/proc/self/exe", NULL);
    if (self != NULL)
        execl(self, self, RUN_FLAG, workload->name, format_text("%d", cell->threads),
              format_text("%d", options->milliseconds), format_text("%.9f", loops_per_ns),
              options->once ? "0" : "1", /* clock reads would clutter a profile */
              (char *)NULL);
    die("cannot execute myself: %m");
}

static bool run(const struct cell *cell, const struct peer *peer, const struct options *options,
                struct sample *sample)
{
    int channel[2];
    if (pipe(channel) != 0)
        die("pipe: %m");
    pid_t child = fork_dependent();
    if (child == 0) {
        dup2(channel[1], STDOUT_FILENO);
        adopt_peer(peer);
        exec_run(cell, options);
    }
    close(channel[1]);
    struct pollfd answer = {.fd = channel[0], .events = POLLIN};
    if (poll(&answer, 1, (int)(cell->length * options->milliseconds) + HANG_LIMIT_MS) == 0) {
        fprintf(stderr, "the run hung\n");
        kill(child, SIGKILL);
    }
    FILE *stream = fdopen(channel[0], "r");
    if (stream == NULL)
        die("fdopen: %m");
    bool complete = fread(sample, sizeof *sample, 1, stream) == 1;
    fclose(stream);
    int status;
    waitpid(child, &status, 0);
    if (WIFSIGNALED(status))
        fprintf(stderr, "the run ended by a signal: %s\n", strsignal(WTERMSIG(status)));
    return complete && status == 0;
}

int main(int argc, char **argv)
{
    static const struct suite suite = {
        .name = "locks",
        .chart_title = "Throughput relative to glibc, by workload/threads",
        .default_peers = "glibc,rsync,nsync,parking_lot",
        .default_settings = "free,one-cpu,busy",
        .default_rounds = 7,
        .default_milliseconds = 80,
        .list_cells = list_cells,
        .prepare = calibrate,
        .run = run,
    };
    if (argc == 7 && strcmp(argv[1], RUN_FLAG) == 0)
        return serve_run(argv + 2);
    return compare_main(&suite, argc, argv);
}
