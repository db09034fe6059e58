/* The figures that sum up a suite of real programs, for each peer in each setting. */
#include "compare.h"

#include <math.h>

struct summary summarise(const struct result *results, int count, int peer, enum setting setting,
                         double notable_ratio)
{
    struct summary summary = {.lowest_speed = INFINITY, .lowest_efficiency = INFINITY};
    double speed_logs = 0;
    double efficiency_logs = 0;
    for (const struct result *result = results; result < results + count; result++) {
        if (result->failed || result->samples[peer] == NULL || result->cell->setting != setting)
            continue;
        double speed = estimate_ratio(result, peer, GLIBC).median;
        double efficiency = estimate_efficiency(result, peer).median;
        summary.cells++;
        summary.notable += speed >= notable_ratio;
        speed_logs += log(speed);
        efficiency_logs += log(efficiency);
        if (speed < summary.lowest_speed) {
            summary.lowest_speed = speed;
            summary.slowest = result->cell;
        }
        if (efficiency < summary.lowest_efficiency) {
            summary.lowest_efficiency = efficiency;
            summary.least_efficient = result->cell;
        }
    }
    summary.mean_speed = exp(speed_logs / summary.cells);
    summary.mean_efficiency = exp(efficiency_logs / summary.cells);
    return summary;
}

void print_summaries(FILE *out, const struct options *options, const struct result *results,
                     int count, double notable_ratio)
{
    for (enum setting setting = FREE; setting < SETTINGS; setting++) {
        for (int peer = RSYNC; peer < options->peer_count; peer++) {
            struct summary all = summarise(results, count, peer, setting, notable_ratio);
            if (all.slowest == NULL || all.least_efficient == NULL)
                continue;
            fprintf(out, "\n%s over glibc (%s), %d of %d at %g times the speed or more:\n",
                    options->peers[peer].name, setting_names[setting], all.notable, all.cells,
                    notable_ratio);
            fprintf(out, "  speed                  geometric mean %.2f, lowest %.2f (%s)\n",
                    all.mean_speed, all.lowest_speed, all.slowest->name);
            fprintf(out, "  work for a CPU second  geometric mean %.2f, lowest %.2f (%s)\n",
                    all.mean_efficiency, all.lowest_efficiency, all.least_efficient->name);
        }
    }
}
