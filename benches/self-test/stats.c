/* Checks the statistics against values worked out from the binomial distribution. */
#include "../compare/compare.h"

#include <assert.h>
#include <math.h>

enum { ROUNDS = 9 };

int main(void)
{
    assert(interval_confidence(5) == 1 - 2.0 / 32);
    assert(fabs(interval_confidence(9) - (1 - 2.0 * 10 / 512)) < 1e-12);
    assert(!can_tell_from_noise(4) && can_tell_from_noise(5));

    /* The machine's speed drifts ninefold, which ratios within a round must not see. */
    static const double ratios[ROUNDS] = {5, 0.5, 9, 3, 7, 2, 8, 4, 6};
    static struct sample glibc[ROUNDS], rsync[ROUNDS];
    for (int round = 0; round < ROUNDS; round++) {
        glibc[round].metrics[RATE] = glibc[round].metrics[WORST_WAIT] = round + 1;
        rsync[round].metrics[RATE] = rsync[round].metrics[WORST_WAIT] = (round + 1) * ratios[round];
    }
    struct cell cell = {.metric = RATE, .target = 3};
    struct result result = {&cell, .rounds = ROUNDS, .samples = {[GLIBC] = glibc, [RSYNC] = rsync}};
    struct estimate ratio = estimate_ratio(&result, RSYNC, GLIBC);
    assert(ratio.median == 5 && ratio.low == 2 && ratio.high == 8);
    assert(meets_target(&cell, 3) && !meets_target(&cell, 2.9));
    assert(!is_ahead_of_rsync(&result, GLIBC));

    /* Two cells, at 5 and 1.25 times the speed, for 2 and 0.5 times the CPU time. */
    static struct sample flat[ROUNDS];
    for (int round = 0; round < ROUNDS; round++) {
        flat[round].metrics[RATE] = 1.25 * (round + 1);
        glibc[round].metrics[CPU_PER_OP] = 10;
        rsync[round].metrics[CPU_PER_OP] = 20;
        flat[round].metrics[CPU_PER_OP] = 5;
    }
    struct cell flat_cell = {.metric = RATE};
    struct result all[] = {result, result, {&cell, .failed = true}};
    all[1].cell = &flat_cell;
    all[1].samples[RSYNC] = flat;
    struct summary summary = summarise(all, COUNT(all), RSYNC, FREE, 1.5);
    assert(summary.cells == 2 && summary.notable == 1);
    assert(fabs(summary.mean_speed - 2.5) < 1e-12 && fabs(summary.mean_efficiency - 1) < 1e-12);
    assert(summary.lowest_speed == 1.25 && summary.slowest == &flat_cell);
    assert(summary.lowest_efficiency == 0.5 && summary.least_efficient == &cell);

    cell.target = 7;
    assert(!target_is_met(&result));
    cell.noise_excuses = true;
    assert(target_is_met(&result));
    cell.target = 8.5;
    assert(!target_is_met(&result));

    cell.target = 3;
    cell.metric = WORST_WAIT; /* less is better */
    assert(meets_target(&cell, 2.9) && !meets_target(&cell, 3.1));
    assert(is_ahead_of_rsync(&result, GLIBC));

    result.rounds = 4;
    assert(estimate_ratio(&result, RSYNC, GLIBC).median == 4);
    return 0;
}
