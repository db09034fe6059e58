/* Semaphore sets and the kernel's, channels and pipes. */

#include "../../examples-c/check.h"
#include "../common/common.h"

#include <rsync.h>
#include <sched.h>
#include <signal.h>
#include <sys/sem.h>
#include <sys/wait.h>
#include <unistd.h>

enum { MESSAGE_SIZE = 32 };

enum placement { ANYWHERE, TWO_CPUS, ONE_CPU };

struct row {
    const char *name;
    const char *description;
    /* Each gives nanoseconds an operation. */
    double (*kernel)(void);
    double (*ours)(void);
    int target;
    bool undo;
    bool by_call;
    enum placement placement;
    bool without_idling;
};

static const struct row *row;
static int milliseconds;
static cpu_set_t allowed_cpus;
static char message[MESSAGE_SIZE];

static int kernel_set;
static struct sembuf kernel_ops[2];

static void kernel_down_and_up(void)
{
    CHECK(semop(kernel_set, &kernel_ops[0], 1) == 0);
    CHECK(semop(kernel_set, &kernel_ops[1], 1) == 0);
}

static double time_kernel_set(void)
{
    kernel_set = semget(IPC_PRIVATE, 1, 0600);
    CHECK(kernel_set != -1 && semctl(kernel_set, 0, SETVAL, 1) == 0);
    for (int i = 0; i < 2; i++)
        kernel_ops[i] = (struct sembuf){0, i ? 1 : -1, row->undo ? SEM_UNDO : 0};
    double pair = time_steps(kernel_down_and_up, milliseconds);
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

static double time_our_set(void)
{
    MUST(rsync_semset_create(NULL, 0, 1, (unsigned[]){1}, &our_set));
    for (int i = 0; i < 2; i++)
        our_ops[i] = (rsync_semset_op_t){0, row->undo ? RSYNC_SEMSET_UNDO : 0, i ? 1 : -1};
    double pair = time_steps(our_down_and_up, milliseconds);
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

static double time_round_trips(void (*ask)(void), void (*echo)(void))
{
    pid_t server = fork_dependent();
    if (row->placement != ANYWHERE)
        pin(server == 0 && row->placement == TWO_CPUS);
    while (server == 0)
        echo();
    ask();
    double round_trip = time_steps(ask, milliseconds);
    CHECK(kill(server, SIGKILL) == 0 && waitpid(server, NULL, 0) == server);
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

static double time_pipes(void)
{
    CHECK(pipe(pipe_out) == 0 && pipe(pipe_back) == 0);
    double round_trip = time_round_trips(ask_by_pipe, echo_by_pipe);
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

static double time_channels(void)
{
    MUST(rsync_channel_create(NULL, 0, 16, MESSAGE_SIZE, &channel_out));
    MUST(rsync_channel_create(NULL, 0, 16, MESSAGE_SIZE, &channel_back));
    void (*ask)(void) = row->by_call ? ask_by_call : ask_by_send;
    double round_trip = time_round_trips(ask, echo_by_channel);
    MUST(rsync_channel_close(channel_out));
    MUST(rsync_channel_close(channel_back));
    return round_trip;
}

#define SETS .kernel = time_kernel_set, .ours = time_our_set
#define TRIPS .kernel = time_pipes, .ours = time_channels

static const struct row rows[] = {
    {"semset", "add to or subtract from a semaphore set, against semop", SETS, .target = 5},
    {"semset-undo", "the same with undo", SETS, .target = 5, .undo = true},
    {"send", "a round trip by send and receive, against pipes", TRIPS, .target = 5},
    {"call", "a round trip by call and reply, against pipes", TRIPS, .target = 5, .by_call = true},
    {"call-pinned", "call and reply, a CPU each", TRIPS, .target = 5, .by_call = true, .placement = TWO_CPUS},
    {"send-no-idling", "send and receive, a CPU each, kept from idling", TRIPS, .target = 5,
     .placement = TWO_CPUS, .without_idling = true},
    {"call-no-idling", "call and reply, a CPU each, kept from idling", TRIPS, .target = 5, .by_call = true,
     .placement = TWO_CPUS, .without_idling = true},
    {"call-one-cpu", "call and reply, both on one CPU", TRIPS, .by_call = true, .placement = ONE_CPU},
};

int main(int argc, char **argv)
{
    CHECK(sched_getaffinity(0, sizeof allowed_cpus, &allowed_cpus) == 0);
    bool is_listing = argc == 2 && strcmp(argv[1], "list") == 0;
    for (row = rows; row < rows + COUNT(rows); row++) {
        if (is_listing && (row->placement != TWO_CPUS || cpu_count() > 1))
            list_cell(row->name, row->ours == time_our_set ? 1 : 2, "ops_per_second", row->target, 1,
                      row->without_idling ? "no-idling" : "", row->description);
        if (argc == 4 && strcmp(argv[1], row->name) == 0) {
            require_from_peer("rsync_channel_call", (void *)rsync_channel_call);
            milliseconds = parse_number("MS", argv[3], 600000);
            serve(strcmp(argv[2], "kernel") == 0 ? row->kernel : row->ours);
            return 0;
        }
    }
    if (!is_listing)
        die("takes list, or CELL kernel|rsync MS");
    return 0;
}
