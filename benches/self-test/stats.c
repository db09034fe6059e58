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
