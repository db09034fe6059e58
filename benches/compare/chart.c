/* The chart: bars that grow from glibc's line on a logarithmic axis, so a loss shows like a gain. */
#include "compare.h"

#include <gnu/libc-version.h>
#include <math.h>

enum { WIDTH = 820, PLOT_LEFT = 210, PLOT_RIGHT = 750, PLOT_TOP = 100, BAR = 8, GAP = 9 };

/* The Okabe-Ito colours, which stay distinct for colour-blind readers. */
static const char *const colours[MAX_PEERS] = {"#000000", "#0072b2", "#e69f00", "#999999",
                                               "#009e73", "#cc79a7", "#56b4e9", "#d55e00"};

struct axis {
    double low;
    double high;
};

static bool is_drawn(const struct result *result)
{
    return result->cell->charted && !result->failed;
}

static double x_of(struct axis axis, double ratio)
{
    double fraction = log(ratio / axis.low) / log(axis.high / axis.low);
    return PLOT_LEFT + fmin(fmax(fraction, 0), 1) * (PLOT_RIGHT - PLOT_LEFT);
}

static struct axis fit_axis(const struct result *results, int count)
{
    struct axis axis = {0.5, 2};
    for (const struct result *result = results; result < results + count; result++) {
        for (int peer = RSYNC; is_drawn(result) && peer < MAX_PEERS; peer++) {
            if (result->samples[peer] == NULL)
                continue;
            struct estimate ratio = estimate_ratio(result, peer, GLIBC);
            axis.low = fmin(axis.low, ratio.low);
            axis.high = fmax(axis.high, ratio.high);
        }
    }
    return axis;
}

static void draw_legend(FILE *out, const struct options *options)
{
    int x = PLOT_LEFT;
    for (int peer = RSYNC; peer < options->peer_count; peer++) {
        if (!options->peers[peer].chosen)
            continue;
        fprintf(out, "<rect x='%d' y='60' width='11' height='11' fill='%s'/>", x, colours[peer]);
        fprintf(out, "<text x='%d' y='70'>%s</text>\n", x + 16,
                peer == RSYNC ? "rsync-posix" : options->peers[peer].name);
        x += 110;
    }
}

static void draw_grid(FILE *out, struct axis axis, int bottom)
{
    static const double ticks[] = {0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1,   2,
                                   5,    10,   20,   50,  100, 200, 500, 1000};
    for (const double *tick = ticks; tick < ticks + COUNT(ticks); tick++) {
        if (*tick < axis.low || *tick > axis.high)
            continue;
        double x = x_of(axis, *tick);
        fprintf(out, "<path d='M%.1f %dV%d' stroke='%s'/>", x, PLOT_TOP - 4, bottom,
                *tick == 1 ? "#222" : "#e2e2e2");
        fprintf(out, "<text x='%.1f' y='%d' text-anchor='middle' font-size='11'>", x, PLOT_TOP - 9);
        if (*tick == 1)
            fputs("glibc</text>\n", out);
        else
            fprintf(out, "%g×</text>\n", *tick);
    }
}

static void draw_bar(FILE *out, struct axis axis, int y, int peer, struct estimate ratio)
{
    double start = x_of(axis, fmin(ratio.median, 1));
    double end = x_of(axis, fmax(ratio.median, 1));
    fprintf(out, "<rect x='%.1f' y='%d' width='%.1f' height='%d' fill='%s'/>", start, y,
            fmax(end - start, 1), BAR - 1, colours[peer]);
    fprintf(out, "<path d='M%.1f %.1fH%.1f' stroke='#222' stroke-width='0.8'/>\n",
            x_of(axis, ratio.low), y + (BAR - 1) / 2.0, x_of(axis, ratio.high));
}

static void draw_row(FILE *out, struct axis axis, int y, int height, const struct options *options,
                     const struct result *result)
{
    int baseline = y + height / 2;
    fprintf(out, "<text x='%d' y='%d' text-anchor='end'>%s</text>\n", PLOT_LEFT - 12, baseline,
            result->cell->name);
    for (int peer = RSYNC; peer < options->peer_count; peer++) {
        if (result->samples[peer] != NULL) {
            struct estimate ratio = estimate_ratio(result, peer, GLIBC);
            draw_bar(out, axis, y, peer, ratio);
            if (peer == RSYNC)
                fprintf(out,
                        "<text x='%d' y='%d' text-anchor='end' font-weight='bold' fill='%s'>"
                        "%.*f×</text>\n",
                        WIDTH - 16, baseline, colours[peer], ratio.median < 10 ? 2 : 0, ratio.median);
        }
        if (options->peers[peer].chosen)
            y += BAR;
    }
}

void write_chart(FILE *out, const char *title, const struct options *options,
                 const struct result *results, int count)
{
    int row_height = GAP;
    for (int peer = RSYNC; peer < options->peer_count; peer++)
        row_height += options->peers[peer].chosen ? BAR : 0;
    int bottom = PLOT_TOP;
    for (int i = 0; i < count; i++)
        bottom += is_drawn(&results[i]) ? row_height : 0;
    struct axis axis = fit_axis(results, count);

    fprintf(out,
            "<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%d' viewBox='0 0 %d %d' "
            "font-family='sans-serif' font-size='12' fill='#222'>\n",
            WIDTH, bottom + 12, WIDTH, bottom + 12);
    fprintf(out, "<title>%s</title><rect width='100%%' height='100%%' fill='#fff'/>\n", title);
    fprintf(out, "<text x='16' y='26' font-size='16' font-weight='bold'>%s</text>\n", title);
    fprintf(out,
            "<text x='16' y='45' fill='#555'>%d CPUs, glibc %s. Medians of %d alternating rounds; "
            "lines are %.0f%% intervals. Logarithmic scale; right is faster.</text>\n",
            cpu_count(), gnu_get_libc_version(), options->rounds,
            100 * interval_confidence(options->rounds));
    draw_legend(out, options);
    draw_grid(out, axis, bottom);
    int y = PLOT_TOP;
    for (int i = 0; i < count; i++) {
        if (is_drawn(&results[i])) {
            draw_row(out, axis, y, row_height, options, &results[i]);
            y += row_height;
        }
    }
    fputs("</svg>\n", out);
}
