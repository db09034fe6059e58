/* The command line and the table. Each run is a new process, which loads one library. */
#include "simulation.h"

#include <getopt.h>
#include <regex.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { DEFAULT_MILLISECONDS = 8, LONGEST_RUN_SECONDS = 600 };

/* Set for a run's process: its workload, threads and peer, and the pipe for its figures. */
static const char RUN_VARIABLE[] = "SIMULATION_RUN";

static const char *const figure_names[FIGURES] = {"transfers", "wake-ups", "futex calls", "time, ns", "CPU time, ns"};

struct request {
    struct plan plan;
    const char *workloads;
    int thread_counts[MAX_CORES];
    int sizes;
    bool list;
};

static void print_usage(void)
{
    printf("Usage: simulation [OPTION]...\n"
           "  -w, --workloads REGEX  only the workloads whose name matches\n"
           "  -t, --threads LIST     rising counts from 2 to %d (default 4,16,64)\n"
           "  -L, --library FILE     the library to compare with glibc (default: the one built here)\n"
           "  -m, --ms N             simulated milliseconds, after half as many of warm-up (default %d)\n"
           "  -p, --profile N        also print the N instructions that cause the most transfers\n"
           "  -c, --cost NAME=NS     change one of the machine's costs\n"
           "  -s, --seed N           another sequence of work times (default 1)\n"
           "  -l, --list             describe the workloads and the costs, and stop\n",
           MAX_CORES, DEFAULT_MILLISECONDS);
}

static void set_thread_counts(struct request *request, const char *list)
{
    char *copy = format_text("%s", list), *rest = copy;
    request->sizes = 0;
    for (int previous = 1; rest != NULL;) {
        int count = parse_number("--threads", strsep(&rest, ","), MAX_CORES);
        if (count <= previous)
            die("--threads takes rising counts from 2 up, not '%s'", list);
        previous = request->thread_counts[request->sizes++] = count;
    }
    free(copy);
}

static void set_cost(const char *text)
{
    size_t length = strcspn(text, "=");
    for (struct cost_entry *entry = costs; text[length] == '=' && entry < costs + COSTS; entry++) {
        if (strlen(entry->name) == length && strncmp(entry->name, text, length) == 0) {
            entry->time = NS * (uint64_t)parse_number("--cost", text + length + 1, 1000000);
            return;
        }
    }
    die("--cost takes NAME=NS with a name from --list, not '%s'", text);
}

static const char *default_library(void)
{
    char *self = realpath("/proc/self/exe", NULL);
    if (self == NULL)
        die("/proc/self/exe: %m");
    return format_text("%.*s/../lib/librsync.so", (int)(strrchr(self, '/') - self), self);
}

static struct request parse_request(int argc, char **argv)
{
    static const struct option known[] = {
        {"workloads", required_argument, NULL, 'w'}, {"threads", required_argument, NULL, 't'},
        {"library", required_argument, NULL, 'L'},   {"ms", required_argument, NULL, 'm'},
        {"profile", required_argument, NULL, 'p'},   {"cost", required_argument, NULL, 'c'},
        {"seed", required_argument, NULL, 's'},      {"list", no_argument, NULL, 'l'},
        {"help", no_argument, NULL, 'h'},            {0},
    };
    struct request request = {.plan = {.milliseconds = DEFAULT_MILLISECONDS, .seed = 1}, .workloads = ""};
    const char *library = default_library();
    set_thread_counts(&request, "4,16,64");
    for (int option; (option = getopt_long(argc, argv, "w:t:L:m:p:c:s:lh", known, NULL)) != -1;) {
        switch (option) {
        case 'w': request.workloads = optarg; break;
        case 't': set_thread_counts(&request, optarg); break;
        case 'L': library = optarg; break;
        case 'm': request.plan.milliseconds = parse_number("--ms", optarg, 1000); break;
        case 'p': request.plan.profile_lines = parse_number("--profile", optarg, 1000); break;
        case 'c': set_cost(optarg); break;
        case 's': request.plan.seed = parse_number("--seed", optarg, 1000000); break;
        case 'l': request.list = true; break;
        case 'h': print_usage(); exit(0);
        default: die("try --help");
        }
    }
    if (optind < argc)
        die("unexpected argument '%s'; try --help", argv[optind]);
    if (!request.list && (request.plan.library = realpath(library, NULL)) == NULL)
        die("%s: %m", library);
    return request;
}

static void print_list(void)
{
    printf("Workloads:\n");
    for (int i = 0; i < workload_count; i++)
        printf("  %-15s %s\n", workloads[i].name, workloads[i].description);
    printf("\nCosts, in nanoseconds:\n");
    for (int i = 0; i < COSTS; i++)
        printf("  %-12s %6g  %s\n", costs[i].name, (double)costs[i].time / NS, costs[i].description);
}

static void serve_run(struct plan plan, const char *order)
{
    int workload, peer, output;
    if (sscanf(order, "%d %d %d %d", &workload, &plan.threads, &peer, &output) != 4 || workload < 0 ||
        workload >= workload_count || plan.threads < 2 || plan.threads > MAX_CORES)
        die("%s is for the simulation's own use", RUN_VARIABLE);
    plan.workload = &workloads[workload];
    if (peer == GLIBC)
        plan.library = NULL;
    alarm(LONGEST_RUN_SECONDS);
    struct figures figures = measure(&plan);
    if (write(output, &figures, sizeof figures) != sizeof figures)
        die("cannot pass on the figures: %m");
}

static struct figures run(char **argv, const char *library, int workload, int threads, int peer)
{
    int ends[2], status;
    if (pipe(ends) != 0)
        die("pipe: %m");
    pid_t child = fork_dependent();
    if (child == 0) {
        unsetenv("LD_PRELOAD");
        if (peer != GLIBC)
            setenv("LD_PRELOAD", library, 1);
        /* Lazy binding would run the loader inside the simulation. */
        setenv("LD_BIND_NOW", "1", 1);
        setenv(RUN_VARIABLE, format_text("%d %d %d %d", workload, threads, peer, ends[1]), 1);
        execv("/proc/self/exe", argv);
        die("exec: %m");
    }
    close(ends[1]);
    struct figures figures;
    bool is_whole = read(ends[0], &figures, sizeof figures) == sizeof figures;
    close(ends[0]);
    if (waitpid(child, &status, 0) != child)
        die("waitpid: %m");
    if (status != 0 || !is_whole)
        die("%s/%d on %s: %s", workloads[workload].name, threads, peer == GLIBC ? "glibc" : library,
            WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "the run failed");
    return figures;
}

static void print_titles(const char *library)
{
    printf("A simulation, with a core for each thread. Figures are for one operation.\nOurs: %s\n\n%-17s",
           library, "");
    for (int figure = 0; figure < FIGURES; figure++)
        printf(" %16s ", figure_names[figure]);
    printf("\n%-17s", "");
    for (int figure = 0; figure < FIGURES; figure++)
        printf("  %7s %7s ", "glibc", "ours");
    putchar('\n');
}

/* Returns the worst growth in the row. */
static enum growth print_figures(const char *name, int threads, const struct figures first[2],
                                 const struct figures row[2])
{
    enum growth worst = NO_FASTER;
    printf("%s/%-*d", name, 16 - (int)strlen(name), threads);
    for (int figure = 0; figure < FIGURES; figure++) {
        enum growth growth = judge_growth(figure, first, row);
        int digits = figure < TIME ? 2 : 0;
        printf("  %7.*f %7.*f%c", digits, row[GLIBC].of[figure], digits, row[RSYNC].of[figure], " +!"[growth]);
        worst = growth > worst ? growth : worst;
    }
    putchar('\n');
    return worst;
}

static void print_table(const struct request *request, char **argv)
{
    regex_t pattern;
    if (regcomp(&pattern, request->workloads, REG_EXTENDED | REG_NOSUB) != 0)
        die("--workloads takes a regular expression, not '%s'", request->workloads);
    int rows = 0, rows_with[FASTER_AND_ABOVE + 1] = {0};
    for (int workload = 0; workload < workload_count; workload++) {
        if (regexec(&pattern, workloads[workload].name, 0, NULL, 0) != 0)
            continue;
        if (rows == 0)
            print_titles(request->plan.library);
        struct figures figures[MAX_CORES][2];
        for (int size = 0; size < request->sizes; size++, rows++) {
            int threads = request->thread_counts[size];
            for (int peer = GLIBC; peer <= RSYNC; peer++)
                figures[size][peer] = run(argv, request->plan.library, workload, threads, peer);
            rows_with[print_figures(workloads[workload].name, threads, figures[0], figures[size])]++;
        }
    }
    regfree(&pattern);
    if (rows == 0)
        die("no workload matches '%s'", request->workloads);
    printf("\n! has grown more than glibc's since %d threads, and is above it: %d of %d rows\n"
           "+ has grown more, but is not above it: %d more\n",
           request->thread_counts[0], rows_with[FASTER_AND_ABOVE], rows, rows_with[FASTER_BUT_BELOW]);
}

int main(int argc, char **argv)
{
    struct request request = parse_request(argc, argv);
    const char *order = getenv(RUN_VARIABLE);
    if (order != NULL)
        serve_run(request.plan, order);
    else if (request.list)
        print_list();
    else
        print_table(&request, argv);
    return 0;
}
