/* Whether a figure grows faster with the number of threads than glibc's does. */
#include "simulation.h"

/* Increases are compared, not ratios, which would mark a rise from 0.001 to 0.01 beside glibc's
 * steady 3. Each array is indexed by GLIBC and RSYNC. */
enum growth judge_growth(enum figure figure, const struct figures first[2], const struct figures last[2])
{
    static const double negligible[FIGURES] = {
        [TRANSFERS] = 0.5, [WAKE_UPS] = 0.05, [FUTEX_CALLS] = 0.05, [TIME] = 20, [CPU_TIME] = 100,
    };
    double glibc = last[GLIBC].of[figure], ours = last[RSYNC].of[figure];
    double margin = negligible[figure] + glibc / 10;
    double glibc_increase = glibc - first[GLIBC].of[figure];
    if (ours - first[RSYNC].of[figure] <= (glibc_increase > 0 ? glibc_increase : 0) + margin)
        return NO_FASTER;
    return ours > glibc + margin ? FASTER_AND_ABOVE : FASTER_BUT_BELOW;
}
