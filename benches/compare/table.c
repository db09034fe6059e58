/* The report for people: a row a cell, and a line of detail a peer. */
#include "compare.h"

#include <gnu/libc-version.h>
#include <math.h>
#include <sys/utsname.h>

/* From here on a virtual machine's CPUs cannot be called free. */
#define NOTABLE_STEAL 0.05

/* Returned by value, so that one printf can take several. */
struct text {
    char chars[96];
};

static struct text three_digits(double value, const char *unit)
{
    struct text text;
    int decimals = value >= 99.95 ? 0 : value >= 9.995 ? 1 : value >= 0.1 ? 2 : 3;
    snprintf(text.chars, sizeof text.chars, "%.*f%s", decimals, value, unit);
    return text;
}

static struct text show_metric(enum metric metric, double value)
{
    static const char *const rates[] = {"/s", "k/s", "M/s", "G/s"};
    static const char *const times[] = {"ns", "us", "ms", "s"};
    if (isnan(value))
        return (struct text){"-"};
    if (metric != RATE && metric != CPU_PER_OP && metric != WORST_WAIT && metric != LATENCY)
        return three_digits(value, "");
    int step = 0;
    for (; value >= 999.5 && step < 3; step++)
        value /= 1000;
    return three_digits(value, metric == RATE ? rates[step] : times[step]);
}

static struct text show_ratio(struct estimate ratio)
{
    struct text text;
    snprintf(text.chars, sizeof text.chars, "%5.20s (%.20s-%.20s)",
             three_digits(ratio.median, "").chars, three_digits(ratio.low, "").chars,
             three_digits(ratio.high, "").chars);
    return text;
}

static struct text show_median(const struct result *result, int peer, enum metric metric)
{
    if (result->samples[peer] == NULL)
        return (struct text){"-"};
    return show_metric(metric, estimate_metric(result, peer, metric).median);
}

void print_heading(FILE *out, const struct options *options)
{
    struct utsname system;
    uname(&system);
    fprintf(out, "%d CPUs, Linux %s, glibc %s. Medians of %d rounds of %d ms.\n", cpu_count(),
            system.release, gnu_get_libc_version(), options->rounds, options->milliseconds);
    fprintf(out, "Ratios are to glibc, with a %.0f%% interval; ~ marks a target that lies inside it.\n\n",
            100 * interval_confidence(options->rounds));
    fprintf(out, "%-28s %-7s %8s %8s", "cell", "setting", "glibc", "rsync");
    for (int peer = RSYNC; peer < options->peer_count; peer++) {
        if (options->peers[peer].chosen)
            fprintf(out, "  %-19s", peer == RSYNC ? "rsync/glibc" : options->peers[peer].name);
        if (options->peers[peer].chosen && options->efficiency)
            fprintf(out, "  %-19s", "for a CPU second");
    }
    fputs(" target\n", out);
}

static void print_verdict(FILE *out, const struct options *options, const struct result *result)
{
    const struct cell *cell = result->cell;
    if (is_judged(result)) {
        struct estimate ratio = estimate_ratio(result, RSYNC, GLIBC);
        bool within_noise = meets_target(cell, ratio.low) != meets_target(cell, ratio.high);
        fprintf(out, " %s%-4g %s%s", cell->metric == RATE ? ">=" : "<=", cell->target,
                target_is_met(result) ? "met" : "MISSED", within_noise ? "~" : "");
    }
    for (int peer = 0; peer < options->peer_count; peer++) {
        if (is_ahead_of_rsync(result, peer))
            fprintf(out, " [%s ahead]", options->peers[peer].name);
    }
}

void print_row(FILE *out, const struct options *options, const struct result *result)
{
    const struct cell *cell = result->cell;
    fprintf(out, "%-28s %-7s", cell->name, setting_names[cell->setting]);
    if (result->failed) {
        fputs(" FAILED\n", out);
        return;
    }
    fprintf(out, " %8s %8s", show_median(result, GLIBC, cell->metric).chars,
            show_median(result, RSYNC, cell->metric).chars);
    for (int peer = RSYNC; peer < options->peer_count; peer++) {
        if (result->samples[peer] != NULL)
            fprintf(out, " %-20s", show_ratio(estimate_ratio(result, peer, GLIBC)).chars);
        else if (options->peers[peer].chosen)
            fprintf(out, " %-20s", "    -");
        if (result->samples[peer] != NULL && options->efficiency)
            fprintf(out, " %-20s", show_ratio(estimate_efficiency(result, peer)).chars);
    }
    print_verdict(out, options, result);
    if (result->stolen >= NOTABLE_STEAL)
        fprintf(out, " [%.0f%% stolen]", 100 * result->stolen);
    fputc('\n', out);
}

void print_detail(FILE *out, const struct options *options, const struct result *result)
{
    for (int peer = 0; !result->failed && peer < options->peer_count; peer++) {
        if (result->samples[peer] == NULL)
            continue;
        struct estimate rate = estimate_metric(result, peer, RATE);
        fprintf(out, "    %-12s %8s (%8s to %8s)  CPU %6s/op, %5s CPUs  switches %5s/op",
                options->peers[peer].name, show_metric(RATE, rate.median).chars,
                show_metric(RATE, rate.low).chars, show_metric(RATE, rate.high).chars,
                show_median(result, peer, CPU_PER_OP).chars,
                show_median(result, peer, CPUS_USED).chars, show_median(result, peer, SWITCHES).chars);
        if (!isnan(estimate_metric(result, peer, WORST_WAIT).median))
            fprintf(out, "  worst wait %6s", show_median(result, peer, WORST_WAIT).chars);
        if (result->samples[peer]->share_count > 1)
            fprintf(out, "  shares %s to %s of even", show_median(result, peer, LEAST_SHARE).chars,
                    show_median(result, peer, GREATEST_SHARE).chars);
        fputc('\n', out);
    }
}

void print_totals(FILE *out, const struct suite *suite, const struct options *options,
                  const struct result *results, int count)
{
    int judged = 0;
    int met = 0;
    int behind = 0;
    int failed = 0;
    for (const struct result *result = results; result < results + count; result++) {
        bool is_behind = false;
        for (int peer = 0; peer < options->peer_count; peer++)
            is_behind |= is_ahead_of_rsync(result, peer);
        behind += is_behind;
        failed += result->failed;
        if (is_judged(result)) {
            judged++;
            met += target_is_met(result);
        }
    }
    fprintf(out, "\nTargets met: %d of %d. Failed cells: %d. ", met, judged, failed);
    if (can_tell_from_noise(options->rounds))
        fprintf(out, "Cells with a peer ahead beyond the noise: %d.\n", behind);
    else
        fputs("Too few rounds to say whether a peer is ahead.\n", out);
    if (suite->notable_ratio > 0)
        print_summaries(out, options, results, count, suite->notable_ratio);
}
