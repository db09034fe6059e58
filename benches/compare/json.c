/* The report for programs: the estimates, and every run behind them. */
#include "compare.h"

#include <gnu/libc-version.h>
#include <math.h>

static const char *const metric_names[METRICS] = {
    [RATE] = "ops_per_second",      [CPU_PER_OP] = "cpu_ns_per_op", [WORST_WAIT] = "worst_wait_ns",
    [SWITCHES] = "switches_per_op", [CPUS_USED] = "cpus_used",      [LEAST_SHARE] = "least_share",
    [GREATEST_SHARE] = "greatest_share", [LATENCY] = "median_latency_ns",
};

static void write_number(FILE *out, const char *key, double value, const char *after)
{
    if (isfinite(value))
        fprintf(out, "\"%s\": %.6g%s", key, value, after);
    else
        fprintf(out, "\"%s\": null%s", key, after);
}

static void write_estimate(FILE *out, const char *key, struct estimate estimate)
{
    fprintf(out, "    \"%s\": {", key);
    write_number(out, "median", estimate.median, ", ");
    write_number(out, "low", estimate.low, ", ");
    write_number(out, "high", estimate.high, "},\n");
}

static void write_run(FILE *out, const struct sample *sample)
{
    fputs("\n     {", out);
    for (int metric = 0; metric < METRICS; metric++)
        write_number(out, metric_names[metric], sample->metrics[metric], ", ");
    fputs("\"shares\": [", out);
    for (int thread = 0; thread < sample->share_count; thread++)
        fprintf(out, "%s%.4g", thread > 0 ? ", " : "", sample->shares[thread]);
    fputs("]}", out);
}

static void write_peer(FILE *out, const char *name, const struct result *result, int peer)
{
    fprintf(out, "\n   \"%s\": {\n", name);
    write_estimate(out, "ratio_to_glibc", estimate_ratio(result, peer, GLIBC));
    write_estimate(out, "work_per_cpu_second_to_glibc", estimate_efficiency(result, peer));
    for (int metric = 0; metric < METRICS; metric++)
        write_estimate(out, metric_names[metric], estimate_metric(result, peer, metric));
    fprintf(out, "    \"ahead_of_rsync\": %s,\n    \"runs\": [",
            is_ahead_of_rsync(result, peer) ? "true" : "false");
    for (int round = 0; round < result->rounds; round++) {
        if (round > 0)
            fputc(',', out);
        write_run(out, &result->samples[peer][round]);
    }
    fputs("]}", out);
}

static void write_cell(FILE *out, const struct options *options, const struct result *result)
{
    const struct cell *cell = result->cell;
    const char *met = "null";
    if (is_judged(result))
        met = target_is_met(result) ? "true" : "false";
    fprintf(out, "\n {\"name\": \"%s\", \"setting\": \"%s\", \"threads\": %d, \"description\": \"%s\",\n",
            cell->name, setting_names[cell->setting], cell->threads, cell->description);
    fprintf(out, "  \"metric\": \"%s\", ", metric_names[cell->metric]);
    write_number(out, "stolen", result->stolen, ", ");
    write_number(out, "target", cell->target > 0 ? cell->target : NAN, ", ");
    fprintf(out, "\"met\": %s, \"failed\": %s, \"peers\": {", met, result->failed ? "true" : "false");
    for (int peer = 0; !result->failed && peer < options->peer_count; peer++) {
        if (result->samples[peer] == NULL)
            continue;
        if (peer != GLIBC)
            fputc(',', out);
        write_peer(out, options->peers[peer].name, result, peer);
    }
    fputs("}}", out);
}

void write_json(FILE *out, const struct options *options, const struct result *results, int count)
{
    fprintf(out,
            "{\"format\": 1, \"cpus\": %d, \"glibc\": \"%s\", \"rounds\": %d, \"milliseconds\": %d, "
            "\"confidence\": %.3f, \"cells\": [",
            cpu_count(), gnu_get_libc_version(), options->rounds, options->milliseconds,
            interval_confidence(options->rounds));
    for (int i = 0; i < count; i++) {
        if (i > 0)
            fputc(',', out);
        write_cell(out, options, &results[i]);
    }
    fputs("]}\n", out);
}
