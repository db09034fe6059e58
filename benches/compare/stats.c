/* Medians, their intervals, and the verdicts drawn from them. Run times are far from normally
 * distributed, so the interval comes from order statistics, which assume nothing about the shape. */
#include "compare.h"

#include <math.h>
#include <stdlib.h>

#define WANTED_CONFIDENCE 0.9

/* The chance that the true median lies within n values once `trimmed` are dropped from each end. */
static double coverage(int n, int trimmed)
{
    double term = pow(0.5, n);
    double tail = 0;
    for (int below = 0; below <= trimmed; below++) {
        tail += term;
        term *= (double)(n - below) / (below + 1);
    }
    return 1 - 2 * tail;
}

static int values_to_trim(int n)
{
    int trimmed = 0;
    while (coverage(n, trimmed + 1) >= WANTED_CONFIDENCE)
        trimmed++;
    return trimmed;
}

double interval_confidence(int rounds)
{
    return coverage(rounds, values_to_trim(rounds));
}

bool can_tell_from_noise(int rounds)
{
    return interval_confidence(rounds) >= WANTED_CONFIDENCE;
}

static int ascending(const void *left, const void *right)
{
    double a = *(const double *)left;
    double b = *(const double *)right;
    return (a > b) - (a < b);
}

static struct estimate estimate(double *values, int n)
{
    qsort(values, n, sizeof *values, ascending);
    int trimmed = values_to_trim(n);
    double median = (values[(n - 1) / 2] + values[n / 2]) / 2;
    return (struct estimate){median, values[trimmed], values[n - 1 - trimmed]};
}

struct estimate estimate_metric(const struct result *result, int peer, enum metric metric)
{
    double values[MAX_ROUNDS];
    for (int round = 0; round < result->rounds; round++)
        values[round] = result->samples[peer][round].metrics[metric];
    return estimate(values, result->rounds);
}

/* Ratios are taken within a round, so that a drift in the machine's speed cancels. */
static struct estimate ratio_of(const struct result *result, enum metric metric, int peer, int baseline)
{
    double ratios[MAX_ROUNDS];
    for (int round = 0; round < result->rounds; round++) {
        double value = result->samples[peer][round].metrics[metric];
        double base = result->samples[baseline][round].metrics[metric];
        ratios[round] = value == base ? 1 : value / base;
    }
    return estimate(ratios, result->rounds);
}

struct estimate estimate_ratio(const struct result *result, int peer, int baseline)
{
    return ratio_of(result, result->cell->metric, peer, baseline);
}

/* The work that a peer does for a CPU second, over glibc's. */
struct estimate estimate_efficiency(const struct result *result, int peer)
{
    return ratio_of(result, CPU_PER_OP, GLIBC, peer);
}

bool is_judged(const struct result *result)
{
    return !result->failed && result->cell->target > 0 && result->samples[RSYNC] != NULL;
}

bool meets_target(const struct cell *cell, double ratio)
{
    return cell->metric == RATE ? ratio >= cell->target : ratio <= cell->target;
}

bool target_is_met(const struct result *result)
{
    const struct cell *cell = result->cell;
    struct estimate ratio = estimate_ratio(result, RSYNC, GLIBC);
    if (cell->noise_excuses)
        return meets_target(cell, ratio.low) || meets_target(cell, ratio.high);
    return meets_target(cell, ratio.median);
}

/* Ahead by more than the noise: the whole interval is on the peer's side. */
bool is_ahead_of_rsync(const struct result *result, int peer)
{
    if (result->failed || result->samples[peer] == NULL || result->samples[RSYNC] == NULL)
        return false;
    if (!can_tell_from_noise(result->rounds))
        return false;
    struct estimate ratio = estimate_ratio(result, peer, RSYNC);
    return result->cell->metric == RATE ? ratio.low > 1 : ratio.high < 1;
}
