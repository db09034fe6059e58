/* Starts the crew, watches it for stalls and hangs, and reports. */
#include "soak.h"

#include <dirent.h>
#include <getopt.h>
#include <inttypes.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/uio.h>
#include <sys/wait.h>

/* No injected delay lasts more than 2 ms, and the library's own re-checks start at 250 ms. */
enum { SAMPLE_MS = 10, STALL_SAMPLES = 10, STALLS_SHOWN = 50, PROGRESS_SECONDS = 10 };

struct totals {
    uint64_t by_activity[ACTIVITIES];
    uint64_t operations;
    uint64_t timeouts;
    uint64_t dead_owners;
};

struct board *board;

static uint64_t seconds = 60;
static uint64_t seed;
static uint64_t first_epoch;
static uint64_t hang_seconds = 30;
static int without_kills;
static pid_t crew;
static unsigned stalls; /* that a kill explains */
static unsigned longest_pause_samples;

static struct totals add_up(void)
{
    struct totals totals = {0};
    for (const struct slot *slot = board->slots; slot < board->slots + COUNT(board->slots); slot++) {
        for (int activity = 0; activity < ACTIVITIES; activity++) {
            uint64_t operations = slot->operations[activity];
            totals.by_activity[activity] += operations;
            totals.operations += operations;
        }
        totals.timeouts += slot->timeouts;
        totals.dead_owners += slot->dead_owners;
    }
    return totals;
}

/* The kernel's letter for a thread's state, or '?' if it has gone. */
static char state_of(pid_t id)
{
    char text[256];
    snprintf(text, sizeof text, "/proc/%d/task/%d/stat", id, id);
    FILE *file = fopen(text, "r");
    if (file == NULL)
        return '?';
    char *name_end = fgets(text, sizeof text, file) ? strrchr(text, ')') : NULL;
    fclose(file);
    return name_end ? name_end[2] : '?';
}

/* On a loaded machine the crew may pause for want of a CPU, but then somebody is runnable. */
static bool all_are_asleep(void)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/task", crew);
    DIR *threads = opendir(path);
    REQUIRE(threads != NULL);
    bool asleep = true;
    for (struct dirent *entry; asleep && (entry = readdir(threads)) != NULL;)
        asleep = entry->d_name[0] == '.' || state_of(atoi(entry->d_name)) == 'S';
    closedir(threads);
    for (size_t i = 0; asleep && i < COUNT(board->slots); i++) {
        pid_t id = board->slots[i].id;
        asleep = id == 0 || strchr("SZ?", state_of(id)) != NULL;
    }
    return asleep;
}

/* A host may withhold one virtual CPU, and with it the timers of the threads that sleep there.
 * Once this process has run on a CPU, those that were due have fired. */
static void visit_every_cpu(void)
{
    cpu_set_t all;
    OK(sched_getaffinity(0, sizeof all, &all));
    for (int cpu = 0; cpu < CPU_SETSIZE; cpu++) {
        if (!CPU_ISSET(cpu, &all))
            continue;
        cpu_set_t one;
        CPU_ZERO(&one);
        CPU_SET(cpu, &one);
        OK(sched_setaffinity(0, sizeof one, &one));
    }
    OK(sched_setaffinity(0, sizeof all, &all));
}

static bool is_inside(const volatile void *object, const void *start, size_t size)
{
    return (uintptr_t)object - (uintptr_t)start < size;
}

/* A process that is killed as it wakes passes no wake-up on, and only a re-check finds the rest. */
static bool kill_explains_stall(void)
{
    const struct objects *shared = shared_objects;
    const struct condvar_pool *pool = &shared->condvar_pools[COUNT(shared->condvar_pools) - 1];
    bool waits_where_victims_do = false;
    for (const struct slot *slot = board->slots; slot < board->slots + COUNT(board->slots); slot++) {
        waits_where_victims_do |=
            slot->id != 0 && slot->call != NULL &&
            (is_inside(slot->object, shared->robust_mutexes, sizeof shared->robust_mutexes) ||
             is_inside(slot->object, pool, sizeof *pool));
    }
    return board->mix.weights[KILLS] > 0 && waits_where_victims_do;
}

static void print_slot(const struct slot *slot)
{
    int index = (int)(slot - board->slots);
    const char *call = slot->call;
    printf("  worker %d%s, id %d, state %c: %s", index / SLOTS_PER_WORKER,
           index % SLOTS_PER_WORKER ? "'s helper" : "", slot->id, state_of(slot->id),
           call ? call : "not in a blocking call");
    uint32_t words[16];
    size_t size = slot->object_size < sizeof words ? slot->object_size : sizeof words;
    struct iovec here = {words, size};
    struct iovec there = {(void *)slot->object, size};
    if (call != NULL) {
        printf("(%p)", there.iov_base);
        ssize_t length = process_vm_readv(slot->id, &here, 1, &there, 1, 0);
        for (ssize_t word = 0; word < length / 4; word++)
            printf(" %" PRIx32, words[word]);
    }
    putchar('\n');
}

static void print_state(const char *event)
{
    const struct mix *mix = &board->mix;
    printf("%s with seed %" PRIu64 " in epoch %" PRIu64 " (make soak SEED=%" PRIu64 " EPOCH=%" PRIu64
           " starts there)\n",
           event, seed, mix->epoch, seed, mix->epoch);
    printf("  %d workers%s%s, bursts of %u, a delay in %u; weights:", mix->workers,
           mix->one_cpu ? " on one CPU" : "", mix->preempts ? ", preempted" : "", mix->burst,
           mix->delay_one_in);
    for (int activity = 0; activity < ACTIVITIES; activity++) {
        if (mix->weights[activity] > 0)
            printf(" %s %u;", activities[activity].name, mix->weights[activity]);
    }
    putchar('\n');
    for (const struct slot *slot = board->slots; slot < board->slots + COUNT(board->slots); slot++) {
        if (slot->id != 0)
            print_slot(slot);
    }
}

/* Names the fault, if a pause has become one. Counts samples and not time, so that a pause of the
 * whole machine accuses nobody. */
static const char *judge_pause(uint64_t operations)
{
    static uint64_t last_operations;
    static unsigned paused_samples;
    static unsigned asleep_samples;
    static bool is_explained;
    paused_samples = operations == last_operations ? paused_samples + 1 : 0;
    last_operations = operations;
    is_explained &= paused_samples > 0;
    if (asleep_samples >= STALL_SAMPLES / 2)
        visit_every_cpu();
    asleep_samples = paused_samples > 0 && all_are_asleep() ? asleep_samples + 1 : 0;
    if (paused_samples > longest_pause_samples)
        longest_pause_samples = paused_samples;
    if (asleep_samples == STALL_SAMPLES && !is_explained && add_up().operations == operations) {
        is_explained = kill_explains_stall();
        if (!is_explained)
            return "STALL: everybody asleep for 100 ms";
        if (++stalls <= STALLS_SHOWN)
            print_state("Stall after a kill");
    }
    return paused_samples >= hang_seconds * 1000 / SAMPLE_MS ? "HANG" : NULL;
}

/* Timed calls that keep timing out look like progress, so an epoch that never ends is a hang too. */
static bool epoch_is_endless(void)
{
    static uint64_t epoch;
    static unsigned samples;
    samples = board->mix.epoch == epoch ? samples + 1 : 0;
    epoch = board->mix.epoch;
    return samples >= 4 * hang_seconds * 1000 / SAMPLE_MS;
}

static bool watch(void)
{
    uint64_t began = clock_ns(CLOCK_MONOTONIC);
    uint64_t next_progress = PROGRESS_SECONDS;
    int status;
    while (waitpid(crew, &status, WNOHANG) == 0) {
        usleep(SAMPLE_MS * 1000);
        struct totals totals = add_up();
        const char *fault = epoch_is_endless() ? "HANG" : judge_pause(totals.operations);
        if (fault != NULL) {
            print_state(fault);
            kill(crew, SIGKILL);
            waitpid(crew, NULL, 0);
            return false;
        }
        uint64_t elapsed = (clock_ns(CLOCK_MONOTONIC) - began) / 1000000000;
        board->stop = elapsed >= seconds;
        if (elapsed >= next_progress && elapsed < seconds) {
            printf("%4" PRIu64 " s: %" PRIu64 " operations, %" PRIu64 " robust owners killed, %u stalls after kills\n",
                   elapsed, totals.operations, totals.dead_owners, stalls);
            next_progress += PROGRESS_SECONDS;
        }
    }
    if (status != 0)
        print_state(WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "BROKEN INVARIANT");
    return status == 0;
}

static void print_totals(void)
{
    struct totals totals = add_up();
    for (int activity = 0; activity < ACTIVITIES; activity++)
        printf("%14" PRIu64 " %s\n", totals.by_activity[activity], activities[activity].name);
    printf("%" PRIu64 " operations in %" PRIu64 " epochs, %" PRIu64 " timeouts, %" PRIu64
           " robust owners killed, %u stalls after kills. Longest pause: about %u ms.\n",
           totals.operations, board->mix.epoch - first_epoch + 1, totals.timeouts, totals.dead_owners,
           stalls, longest_pause_samples * SAMPLE_MS);
}

static void parse_options(int argc, char **argv)
{
    static const struct option known[] = {
        {"seconds", required_argument, NULL, 0},
        {"seed", required_argument, NULL, 0},
        {"epoch", required_argument, NULL, 0},
        {"hang-seconds", required_argument, NULL, 0},
        {"without-kills", no_argument, &without_kills, true},
        {0},
    };
    uint64_t *const values[] = {&seconds, &seed, &first_epoch, &hang_seconds};
    int index;
    int outcome;
    while ((outcome = getopt_long(argc, argv, "", known, &index)) == 0) {
        if (known[index].has_arg == no_argument)
            continue;
        char *end;
        errno = 0;
        *values[index] = strtoull(optarg, &end, 10);
        if (*optarg < '0' || *optarg > '9' || *end != '\0' || errno != 0) {
            fprintf(stderr, "soak: --%s takes a whole number, not '%s'\n", known[index].name, optarg);
            exit(2);
        }
    }
    if (outcome != -1 || optind < argc || seconds == 0 || hang_seconds == 0) {
        fputs("Usage: soak [--seconds N] [--seed N] [--epoch N] [--hang-seconds N] [--without-kills]\n"
              "Times are at least 1.\n", stderr);
        exit(2);
    }
}

int main(int argc, char **argv)
{
    seed = clock_ns(CLOCK_REALTIME) % 1000000000;
    parse_options(argc, argv);
    setlinebuf(stdout);
    const char *library = getenv("LD_PRELOAD");
    printf("Soaking %s for %" PRIu64 " s with seed %" PRIu64 "\n", library ? library : "glibc", seconds,
           seed);
    board = new_memory(sizeof *board, MAP_SHARED);
    shared_objects = new_memory(sizeof *shared_objects, MAP_SHARED);
    board->mix.epoch = first_epoch;
    board->without_kills = without_kills;
    crew = fork();
    REQUIRE(crew >= 0);
    if (crew == 0) {
        OK(prctl(PR_SET_PDEATHSIG, SIGKILL));
        run_crew(seed, first_epoch);
        return 0;
    }
    bool passed = watch();
    print_totals();
    puts(passed ? "No hang, no unexplained stall and no broken invariant." : "FAIL");
    return !passed;
}
