/* Compares lock libraries on a suite of cells. A suite says what its cells are and how to run one
 * once; the alternation, statistics and reports are here, so that every suite shares them. */
#ifndef COMPARE_H
#define COMPARE_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/types.h>

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

enum { MAX_PEERS = 8, MAX_ROUNDS = 101, MAX_THREADS = 1024, MAX_CELLS = 1024 };

/* Positions in the list of peers. Those added by --with follow. */
enum { GLIBC, RSYNC, NSYNC, PARKING_LOT, BUILT_IN_PEERS };

enum setting { FREE, ONE_CPU, BUSY, SETTINGS };

enum metric {
    RATE,          /* operations a second */
    CPU_PER_OP,    /* nanoseconds, user and system */
    WORST_WAIT,    /* nanoseconds */
    LATENCY,       /* nanoseconds, the median from a job's submission to its start */
    SWITCHES,      /* context switches an operation */
    CPUS_USED,     /* CPU time over elapsed time */
    LEAST_SHARE,   /* the slowest thread's operations; 1 is an even share */
    GREATEST_SHARE,
    METRICS
};

struct peer {
    const char *name;
    const char *library; /* to preload; NULL for glibc */
    const char *options; /* LIBRSYNC_OPTIONS; NULL inherits it */
    bool chosen;
    const char *wrapper; /* shell words to put before a real program's command; or NULL */
};

struct cell {
    char name[48];
    const char *description;
    enum setting setting;
    enum metric metric; /* the one that is judged */
    double target;      /* ratio to glibc: a floor for RATE, a ceiling otherwise; 0 for none */
    bool noise_excuses; /* the target is missed only if the whole interval misses it */
    bool has_nsync;
    bool has_parking_lot;
    bool charted;
    double length; /* roughly how long a run takes, in multiples of --ms */
    int threads;
    const void *workload; /* the suite's own */
};

/* One run of one cell on one peer. A metric that was not measured is NAN. */
struct sample {
    double metrics[METRICS];
    int share_count;
    float shares[MAX_THREADS]; /* each thread's fraction of the operations */
};

struct options {
    struct peer peers[MAX_PEERS];
    int peer_count;
    const char *cells;
    bool settings[SETTINGS];
    int rounds;
    int milliseconds;
    const char *output; /* directory for the reports; NULL for none */
    bool detail;
    bool once;
    bool list;
    bool efficiency; /* the suite's rows also give the work for a CPU second */
};

struct suite {
    const char *name;
    const char *chart_title;
    const char *default_peers;
    const char *default_settings;
    int default_rounds;
    int default_milliseconds;
    double notable_ratio; /* if set, rows give efficiency, and a summary counts cells that reach it */
    int (*list_cells)(struct cell *cells);
    /* Optional: runs before any measurement, once for each chosen cell. Exits if it cannot run. */
    void (*prepare)(const struct cell *, const struct options *);
    /* Explains on standard error and returns false if the run went wrong. */
    bool (*run)(const struct cell *, const struct peer *, const struct options *, struct sample *);
};

struct estimate {
    double median;
    double low;
    double high;
};

struct result {
    const struct cell *cell;
    bool failed;
    int rounds;
    double stolen; /* the share of all CPUs' time that a hypervisor withheld meanwhile */
    struct sample *samples[MAX_PEERS]; /* one a round; NULL for a peer that sat out */
};

/* Of the cells' median ratios to glibc. Efficiency is the work done for a CPU second. */
struct summary {
    int cells;
    int notable;
    double mean_speed; /* geometric */
    double mean_efficiency;
    double lowest_speed;
    double lowest_efficiency;
    const struct cell *slowest;
    const struct cell *least_efficient;
};

/* compare.c */
int compare_main(const struct suite *suite, int argc, char **argv);

/* options.c */
extern const char *const setting_names[SETTINGS];
int parse_number(const char *option, const char *text, long limit);
void parse_options(const struct suite *suite, int argc, char **argv, struct options *options);

/* process.c */
__attribute__((noreturn, format(printf, 1, 2))) void die(const char *format, ...);
__attribute__((format(printf, 1, 2))) char *format_text(const char *format, ...);
uint64_t now_ns(void);
int cpu_count(void);
double stolen_ns(void);
char *beside_executable(const char *relative_path);
pid_t fork_dependent(void);
void adopt_peer(const struct peer *peer);
void enter_setting(enum setting setting, unsigned limit_seconds);
void leave_setting(void);

/* stats.c */
double interval_confidence(int rounds);
bool can_tell_from_noise(int rounds);
struct estimate estimate_metric(const struct result *result, int peer, enum metric metric);
struct estimate estimate_ratio(const struct result *result, int peer, int baseline);
struct estimate estimate_efficiency(const struct result *result, int peer);
bool is_judged(const struct result *result);
bool meets_target(const struct cell *cell, double ratio);
bool target_is_met(const struct result *result);
bool is_ahead_of_rsync(const struct result *result, int peer);

/* summary.c */
struct summary summarise(const struct result *results, int count, int peer, enum setting setting,
                         double notable_ratio);
void print_summaries(FILE *out, const struct options *options, const struct result *results,
                     int count, double notable_ratio);

/* table.c, json.c, chart.c */
void print_heading(FILE *out, const struct options *options);
void print_row(FILE *out, const struct options *options, const struct result *result);
void print_detail(FILE *out, const struct options *options, const struct result *result);
void print_totals(FILE *out, const struct suite *suite, const struct options *options,
                  const struct result *results, int count);
void write_json(FILE *out, const struct options *options, const struct result *results, int count);
void write_chart(FILE *out, const char *title, const struct options *options,
                 const struct result *results, int count);

#endif
