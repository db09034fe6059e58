/* Compares real programs with and without the preload. */
#include "programs.h"

int main(int argc, char **argv)
{
    static const struct suite suite = {
        .name = "programs",
        .chart_title = "Real programs relative to glibc, by program/threads",
        .default_peers = "glibc,rsync",
        .default_settings = "free",
        .default_rounds = 9,
        .default_milliseconds = 500,
        .notable_ratio = 1.5,
        .list_cells = list_cells,
        .prepare = prepare_program,
        .run = run_program,
    };
    start_runner();
    return compare_main(&suite, argc, argv);
}
