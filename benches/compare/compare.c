/* Runs the chosen cells with the peers taking turns, and hands the results to the reports. */
#include "compare.h"

#include <errno.h>
#include <math.h>
#include <regex.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

static int choose_cells(const struct suite *suite, const struct options *options, struct cell *cells)
{
    regex_t pattern;
    if (regcomp(&pattern, options->cells, REG_EXTENDED | REG_NOSUB) != 0)
        die("--cells takes an extended regular expression, not '%s'", options->cells);
    int total = suite->list_cells(cells);
    int count = 0;
    for (int i = 0; i < total; i++) {
        if (options->settings[cells[i].setting] && regexec(&pattern, cells[i].name, 0, NULL, 0) == 0)
            cells[count++] = cells[i];
    }
    regfree(&pattern);
    if (count == 0)
        die("no cell matches '%s' in the chosen settings; --list shows the cells", options->cells);
    return count;
}

static int choose_entrants(const struct cell *cell, const struct options *options, int *entrants)
{
    int count = 0;
    for (int peer = 0; peer < options->peer_count; peer++) {
        bool sits_out = (peer == NSYNC && !cell->has_nsync) ||
                        (peer == PARKING_LOT && !cell->has_parking_lot);
        if (options->peers[peer].chosen && !sits_out)
            entrants[count++] = peer;
    }
    return count;
}

static double expected_seconds(const struct cell *cells, int count, const struct options *options)
{
    const double start_and_exit_ms = 8;
    double ms = 0;
    for (int i = 0; i < count; i++) {
        int entrants[MAX_PEERS];
        int runs = options->rounds * choose_entrants(&cells[i], options, entrants);
        ms += runs * (cells[i].length * options->milliseconds + start_and_exit_ms);
    }
    return ms / 1000;
}

static bool run_rounds(const struct suite *suite, const struct options *options,
                       struct result *result, const char *position)
{
    const struct cell *cell = result->cell;
    int entrants[MAX_PEERS];
    int count = choose_entrants(cell, options, entrants);
    for (int turn = 0; turn < count; turn++) {
        result->samples[entrants[turn]] = calloc(result->rounds, sizeof(struct sample));
        if (result->samples[entrants[turn]] == NULL)
            die("out of memory");
    }
    for (int round = 0; round < result->rounds; round++) {
        if (isatty(STDERR_FILENO))
            fprintf(stderr, "\033[K%s %s, round %d of %d\r", position, cell->name, round + 1,
                    result->rounds);
        /* A different peer goes first in each round. */
        for (int turn = 0; turn < count; turn++) {
            int peer = entrants[(round + turn) % count];
            struct sample *sample = &result->samples[peer][round];
            for (int metric = 0; metric < METRICS; metric++)
                sample->metrics[metric] = NAN;
            if (!suite->run(cell, &options->peers[peer], options, sample)) {
                fprintf(stderr, "%s (%s) failed on %s\n", cell->name, setting_names[cell->setting],
                        options->peers[peer].name);
                return false;
            }
        }
    }
    return true;
}

static struct result run_cell(const struct suite *suite, const struct options *options,
                              const struct cell *cell, const char *position)
{
    struct result result = {.cell = cell, .rounds = options->rounds};
    enter_setting(cell->setting, 300 + (unsigned)(10 * expected_seconds(cell, 1, options)));
    uint64_t start = now_ns();
    double stolen_before = stolen_ns();
    result.failed = !run_rounds(suite, options, &result, position);
    result.stolen = (stolen_ns() - stolen_before) / (double)(now_ns() - start);
    leave_setting();
    if (isatty(STDERR_FILENO))
        fputs("\033[K", stderr);
    return result;
}

static int run_once(const struct suite *suite, const struct options *options,
                    const struct cell *cells, int count)
{
    int entrants[MAX_PEERS];
    if (count != 1)
        die("--once needs one cell, but %d match; --list shows them", count);
    if (choose_entrants(cells, options, entrants) != 1)
        die("--once needs one peer that can run %s", cells->name);
    struct result result = run_cell(suite, options, cells, "");
    print_detail(stdout, options, &result);
    return result.failed;
}

static FILE *open_report(const struct suite *suite, const struct options *options, const char *type)
{
    char *path = format_text("%s/%s.%s", options->output, suite->name, type);
    FILE *file = fopen(path, "w");
    if (file == NULL)
        die("%s: %m", path);
    printf("Writing %s\n", path);
    free(path);
    return file;
}

static void close_report(FILE *file)
{
    if (ferror(file) || fclose(file) != 0)
        die("cannot write the report: %m");
}

static void write_reports(const struct suite *suite, const struct options *options,
                          const struct result *results, int count)
{
    FILE *file = open_report(suite, options, "txt");
    print_heading(file, options);
    for (int i = 0; i < count; i++)
        print_row(file, options, &results[i]);
    print_totals(file, suite, options, results, count);
    for (int i = 0; i < count; i++) {
        const struct cell *cell = results[i].cell;
        fprintf(file, "\n%s (%s): %s\n", cell->name, setting_names[cell->setting], cell->description);
        print_detail(file, options, &results[i]);
    }
    close_report(file);

    file = open_report(suite, options, "json");
    write_json(file, options, results, count);
    close_report(file);

    file = open_report(suite, options, "svg");
    write_chart(file, suite->chart_title, options, results, count);
    close_report(file);
}

/* A missed target is a finding, and leaves the status 0. A run that goes wrong makes it 1. */
int compare_main(const struct suite *suite, int argc, char **argv)
{
    static struct cell cells[MAX_CELLS];
    static struct result results[MAX_CELLS];
    struct options options;
    parse_options(suite, argc, argv, &options);
    int count = choose_cells(suite, &options, cells);
    if (options.list) {
        for (int i = 0; i < count; i++)
            printf("%-28s %-8s %s\n", cells[i].name, setting_names[cells[i].setting],
                   cells[i].description);
        return 0;
    }
    if (options.output != NULL && ((mkdir(options.output, 0777) != 0 && errno != EEXIST) ||
                                   access(options.output, W_OK) != 0))
        die("%s: %m", options.output);
    for (int i = 0; suite->prepare != NULL && i < count; i++)
        suite->prepare(&cells[i], &options);
    if (options.once)
        return run_once(suite, &options, cells, count);

    printf("%d cells, about %.0f s.\n", count, expected_seconds(cells, count, &options));
    print_heading(stdout, &options);
    bool failed = false;
    for (int i = 0; i < count; i++) {
        char position[32];
        snprintf(position, sizeof position, "[%d/%d]", i + 1, count);
        results[i] = run_cell(suite, &options, &cells[i], position);
        failed |= results[i].failed;
        print_row(stdout, &options, &results[i]);
        if (options.detail)
            print_detail(stdout, &options, &results[i]);
        fflush(stdout);
    }
    print_totals(stdout, suite, &options, results, count);
    if (options.output != NULL)
        write_reports(suite, &options, results, count);
    return failed;
}
