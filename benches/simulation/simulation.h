/* The benchmark on the simulated machine: its workloads, and what a run of one yields. */
#ifndef SIMULATION_H
#define SIMULATION_H

#include "../common/common.h"
#include "machine/machine.h"

enum { GLIBC, RSYNC };

struct thread;

struct workload {
    const char *name;
    const char *description;
    void (*work)(struct thread *self);
    int inside_ns;
    int outside_ns;
    int write_percent;
};

struct plan {
    const struct workload *workload;
    int threads;
    int milliseconds;
    int seed;
    int profile_lines;
    const char *library; /* NULL for glibc */
};

/* Each is for one operation, and the times are in nanoseconds. */
enum figure { TRANSFERS, WAKE_UPS, FUTEX_CALLS, TIME, CPU_TIME, FIGURES };

struct figures {
    double of[FIGURES];
};

/* workloads.c */
extern const struct workload workloads[];
extern const int workload_count;
void start_workload(const struct plan *plan);
uint64_t operations_so_far(void);
void stop_workload(void);
void check_workload(void);

/* measure.c */
struct figures measure(const struct plan *plan);

/* profile.c */
void print_profile(const struct plan *plan, const struct counts *counts, struct site *sites,
                   size_t site_count, uint64_t operations);

/* growth.c */
enum growth { NO_FASTER, FASTER_BUT_BELOW, FASTER_AND_ABOVE };
enum growth judge_growth(enum figure figure, const struct figures first[2], const struct figures last[2]);

#endif
