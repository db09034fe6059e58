/* The benchmark of real programs. */
#ifndef PROGRAMS_H
#define PROGRAMS_H

#include "../compare/compare.h"

/* Commands go to the shell in an empty directory, with THREADS, WORK and MS set, and with
 * WORKLOADS naming the built workloads. Those print "N items/sec on N CPUs". */
struct program {
    const char *name;
    const char *description;
    const char *executable;
    const char *package;      /* Debian's, for the message when the executable is missing */
    const char *command;      /* the one that is preloaded and measured */
    const char *setup;        /* optional, before it */
    const char *check;        /* optional, after it */
    const char *rate_pattern; /* finds the program's own figure; without it, WORK over the time */
    const char *time_pattern; /* finds the program's own H:M:S for WORK, to replace the time */
    int threads_per_cpu;      /* 4 if not given */
    double work_per_ms;       /* WORK is this times --ms: very roughly what two cores get done */
    bool is_server;           /* memcached, which runs until its client has finished */
};

int list_cells(struct cell *cells);

/* runner.c; start_runner comes before the others. */
void start_runner(void);
void prepare_program(const struct cell *cell, const struct options *options);
bool run_program(const struct cell *cell, const struct peer *peer, const struct options *options,
                 struct sample *sample);

/* Loads the memcached that will name its loopback port in port_file, and checks every reply.
 * Returns requests a second, or NAN after explaining what went wrong. */
double load_memcached(const char *port_file, int connections, int milliseconds);

#endif
