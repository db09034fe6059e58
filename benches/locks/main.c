/* The lock workloads. Each run is a new process, with one peer's library preloaded. */
#include "workload.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* Measured once and passed to every run, so that all peers do the same work. */
static double loops_per_ns(void)
{
    const int loops = 100000;
    double fastest = 0;
    for (int trial = 0; trial < 100; trial++) {
        uint64_t began = now_ns();
        compute(loops);
        fastest = fmax(fastest, (double)loops / (now_ns() - began));
    }
    return fastest;
}

int main(int argc, char **argv)
{
    if (argc == 2 && strcmp(argv[1], "list") == 0) {
        list_cells();
    } else if (argc == 2 && strcmp(argv[1], "calibrate") == 0) {
        printf("%.9f", loops_per_ns());
    } else if (argc == 6) {
        const struct workload *workload = find_workload(argv[1]);
        require_calls(workload->pattern->calls);
        measure(workload, parse_number("THREADS", argv[2], MAX_THREADS), atof(argv[3]), atof(argv[4]),
                strcmp(argv[5], "true") == 0);
    } else {
        die("takes list, calibrate, or WORKLOAD THREADS MS LOOPS_PER_NS TIME_WAITS");
    }
    return 0;
}
