/* Semaphore sets against the kernel's, and channels against pipes. The two sides of a row
 * alternate, and the table gives medians over the rounds. */

#include "check.h"

#include <rsync.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/sem.h>
#include <sys/wait.h>
#include <unistd.h>

enum { ROUNDS = 9, MILLISECONDS = 250, BATCH = 64, MESSAGE_SIZE = 32 };

enum placement { ANYWHERE, TWO_CPUS, ONE_CPU };

struct row {
    const char *name;
    /* Each gives nanoseconds an operation. */
    double (*kernel)(const struct row *);
    double (*ours)(const struct row *);
    int target;
    bool undo;
    bool by_call;
    enum placement placement;
    bool without_idling;
};

static cpu_set_t allowed_cpus;
static char message[MESSAGE_SIZE];

static double now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

static double time_each(void (*step)(void))
{
    double start = now_ns();
    for (long count = BATCH;; count += BATCH) {
        for (int i = 0; i < BATCH; i++)
            step();
        double elapsed = now_ns() - start;
        if (elapsed > MILLISECONDS * 1e6)
            return elapsed / (double)count;
    }
}

static int kernel_set;
static struct sembuf kernel_ops[2];

static void kernel_down_and_up(void)
{
    CHECK(semop(kernel_set, &kernel_ops[0], 1) == 0);
    CHECK(semop(kernel_set, &kernel_ops[1], 1) == 0);
}

static double time_kernel_set(const struct row *row)
{
    kernel_set = semget(IPC_PRIVATE, 1, 0600);
    CHECK(kernel_set != -1 && semctl(kernel_set, 0, SETVAL, 1) == 0);
    for (int i = 0; i < 2; i++)
        kernel_ops[i] = (struct sembuf){0, i ? 1 : -1, row->undo ? SEM_UNDO : 0};
    double pair = time_each(kernel_down_and_up);
    CHECK(semctl(kernel_set, 0, IPC_RMID) == 0);
    return pair / 2;
}

static rsync_semset_t *our_set;
static rsync_semset_op_t our_ops[2];

static void our_down_and_up(void)
{
    MUST(rsync_semset_apply(our_set, &our_ops[0], 1));
    MUST(rsync_semset_apply(our_set, &our_ops[1], 1));
}

static double time_our_set(const struct row *row)
{
    MUST(rsync_semset_create(NULL, 0, 1, (unsigned[]){1}, &our_set));
    for (int i = 0; i < 2; i++)
        our_ops[i] = (rsync_semset_op_t){0, row->undo ? RSYNC_SEMSET_UNDO : 0, i ? 1 : -1};
    double pair = time_each(our_down_and_up);
    MUST(rsync_semset_close(our_set));
    return pair / 2;
}

/* Confines this process to the `rank`th CPU that it may use. */
static void pin(int rank)
{
    cpu_set_t one;
    CPU_ZERO(&one);
    for (int cpu = 0; cpu < CPU_SETSIZE; cpu++)
        if (CPU_ISSET(cpu, &allowed_cpus) && rank-- == 0)
            CPU_SET(cpu, &one);
    CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
}

static void end_process(pid_t process)
{
    CHECK(kill(process, SIGKILL) == 0 && waitpid(process, NULL, 0) == process);
}

static double time_round_trips(const struct row *row, void (*ask)(void), void (*echo)(void))
{
    pid_t server = fork();
    CHECK(server != -1);
    if (row->placement != ANYWHERE)
        pin(server == 0 && row->placement == TWO_CPUS);
    if (server == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        for (;;)
            echo();
    }
    ask();
    double round_trip = time_each(ask);
    end_process(server);
    CHECK(sched_setaffinity(0, sizeof allowed_cpus, &allowed_cpus) == 0);
    return round_trip;
}

static int pipe_out[2];
static int pipe_back[2];

static void ask_by_pipe(void)
{
    CHECK(write(pipe_out[1], message, MESSAGE_SIZE) == MESSAGE_SIZE);
    CHECK(read(pipe_back[0], message, MESSAGE_SIZE) == MESSAGE_SIZE);
}

static void echo_by_pipe(void)
{
    CHECK(read(pipe_out[0], message, MESSAGE_SIZE) == MESSAGE_SIZE);
    CHECK(write(pipe_back[1], message, MESSAGE_SIZE) == MESSAGE_SIZE);
}

static double time_pipes(const struct row *row)
{
    CHECK(pipe(pipe_out) == 0 && pipe(pipe_back) == 0);
    double round_trip = time_round_trips(row, ask_by_pipe, echo_by_pipe);
    for (int end = 0; end < 2; end++)
        CHECK(close(pipe_out[end]) == 0 && close(pipe_back[end]) == 0);
    return round_trip;
}

static rsync_channel_t *channel_out;
static rsync_channel_t *channel_back;

static void ask_by_call(void)
{
    MUST(rsync_channel_call(channel_out, message, MESSAGE_SIZE, message, MESSAGE_SIZE, NULL));
}

static void ask_by_send(void)
{
    MUST(rsync_channel_send(channel_out, message, MESSAGE_SIZE));
    MUST(rsync_channel_receive(channel_back, message, MESSAGE_SIZE, NULL, NULL));
}

static void echo_by_channel(void)
{
    rsync_request_t request;
    MUST(rsync_channel_receive(channel_out, message, MESSAGE_SIZE, NULL, &request));
    MUST(request ? rsync_channel_reply(channel_out, request, message, MESSAGE_SIZE)
                 : rsync_channel_send(channel_back, message, MESSAGE_SIZE));
}

static double time_channels(const struct row *row)
{
    MUST(rsync_channel_create(NULL, 0, 16, MESSAGE_SIZE, &channel_out));
    MUST(rsync_channel_create(NULL, 0, 16, MESSAGE_SIZE, &channel_back));
    void (*ask)(void) = row->by_call ? ask_by_call : ask_by_send;
    double round_trip = time_round_trips(row, ask, echo_by_channel);
    MUST(rsync_channel_close(channel_out));
    MUST(rsync_channel_close(channel_back));
    return round_trip;
}

#define SETS .kernel = time_kernel_set, .ours = time_our_set
#define TRIPS .kernel = time_pipes, .ours = time_channels

static const struct row rows[] = {
    {"semaphore set", SETS, .target = 5},
    {"semaphore set, with undo", SETS, .target = 5, .undo = true},
    {"send and receive", TRIPS, .target = 5},
    {"call and reply", TRIPS, .target = 5, .by_call = true},
    {"call and reply, a CPU each", TRIPS, .target = 5, .by_call = true, .placement = TWO_CPUS},
    {"send and receive, no idling", TRIPS, .target = 5, .placement = TWO_CPUS, .without_idling = true},
    {"call and reply, no idling", TRIPS, .target = 5, .by_call = true, .placement = TWO_CPUS,
     .without_idling = true},
    {"call and reply, one CPU", TRIPS, .by_call = true, .placement = ONE_CPU},
};

static int by_value(const void *left, const void *right)
{
    double difference = *(const double *)left - *(const double *)right;
    return (difference > 0) - (difference < 0);
}

static double sort_for_median(double *samples)
{
    qsort(samples, ROUNDS, sizeof *samples, by_value);
    return samples[ROUNDS / 2];
}

/* A hypervisor may run virtual CPUs that wake each other on one real core. A loop at the lowest
 * priority keeps a CPU from halting, which spares both sides of a row that. */
static pid_t keep_from_idling(int rank)
{
    pid_t loop = fork();
    CHECK(loop != -1);
    if (loop == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        pin(rank);
        CHECK(sched_setscheduler(0, SCHED_IDLE, &(struct sched_param){0}) == 0);
        for (;;)
            sched_yield();
    }
    return loop;
}

static void measure(const struct row *row)
{
    double kernel[ROUNDS];
    double ours[ROUNDS];
    double ratios[ROUNDS];
    pid_t loops[2];
    int loop_count = row->without_idling ? 2 : 0;
    int rounds_on_target = 0;
    for (int rank = 0; rank < loop_count; rank++)
        loops[rank] = keep_from_idling(rank);
    for (int round = 0; round < ROUNDS; round++) {
        kernel[round] = row->kernel(row);
        ours[round] = row->ours(row);
        ratios[round] = kernel[round] / ours[round];
        rounds_on_target += ratios[round] >= row->target;
    }
    for (int rank = 0; rank < loop_count; rank++)
        end_process(loops[rank]);
    double ratio = sort_for_median(ratios);
    printf("%-28s %10.0f %8.0f %7.1f  %5.1f to %5.1f", row->name, sort_for_median(kernel),
           sort_for_median(ours), ratio, ratios[0], ratios[ROUNDS - 1]);
    if (row->target != 0)
        printf("  %d, %s (reached in %d of %d rounds)", row->target,
               ratio >= row->target ? "met" : "MISSED", rounds_on_target, ROUNDS);
    printf("\n");
    fflush(stdout);
}

int main(void)
{
    CHECK(sched_getaffinity(0, sizeof allowed_cpus, &allowed_cpus) == 0);
    printf("%-28s %10s %8s %7s  %14s  %s\n", "", "kernel ns", "our ns", "ratio", "range", "target");
    for (size_t i = 0; i < sizeof rows / sizeof *rows; i++)
        if (rows[i].placement != TWO_CPUS || CPU_COUNT(&allowed_cpus) > 1)
            measure(&rows[i]);
    return 0;
}
