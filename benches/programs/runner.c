/* Runs a real program once, in a scratch directory, and checks and times it. */
#include "programs.h"

#include <fcntl.h>
#include <math.h>
#include <regex.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define LOG "output.log"
#define PORT_FILE "port"

static const struct peer no_preload = {.name = "glibc"};
static volatile sig_atomic_t running_group;

/* A command has a process group of its own, so that its children end with it. */
static void kill_running_group(int number)
{
    if (running_group != 0)
        kill(-running_group, SIGKILL);
    if (number != SIGALRM) {
        signal(number, SIG_DFL);
        raise(number);
    }
}

static void set_number(const char *variable, long value)
{
    char text[24];
    snprintf(text, sizeof text, "%ld", value);
    setenv(variable, text, 1);
}

static char *scratch_path(const char *name)
{
    char *relative = format_text("scratch.%d/%s", getpid(), name);
    char *path = beside_executable(relative);
    free(relative);
    return path;
}

static void start_command(const char *command, const struct peer *peer, unsigned limit_seconds)
{
    char *directory = scratch_path("");
    pid_t child = fork_dependent();
    if (child == 0) {
        setpgid(0, 0);
        int log = chdir(directory) == 0 ? open(LOG, O_WRONLY | O_CREAT | O_APPEND, 0666) : -1;
        if (log < 0)
            die("%s: %m", directory);
        dup2(log, STDOUT_FILENO);
        dup2(log, STDERR_FILENO);
        adopt_peer(peer);
        execl("/bin/sh", "sh", "-c", command, (char *)NULL);
        die("/bin/sh: %m");
    }
    free(directory);
    setpgid(child, child);
    running_group = child;
    alarm(limit_seconds);
}

static int await_command(struct rusage *usage)
{
    int status;
    if (wait4(running_group, &status, 0, usage) < 0)
        die("wait4: %m");
    if (alarm(0) == 0)
        fprintf(stderr, "the command ran out of time\n");
    running_group = 0;
    return status;
}

static bool succeeds(const char *command, const struct peer *peer, unsigned limit_seconds)
{
    if (command == NULL)
        return true;
    start_command(command, peer, limit_seconds);
    return await_command(NULL) == 0;
}

static void on_scratch(const char *command)
{
    char *directory = scratch_path("");
    setenv("SCRATCH", directory, 1);
    free(directory);
    if (system(command) != 0)
        die("failed: %s", command);
}

static void create_scratch(void)
{
    on_scratch("mkdir -p \"$SCRATCH\"");
}

static void remove_scratch(void)
{
    on_scratch("rm -r \"$SCRATCH\"");
}

/* Asks the loader where the program's lock calls go, since it only warns of a bad preload. */
static bool binds_to(const struct program *program, const struct peer *peer)
{
    char *command = format_text("LD_BIND_NOW=1 LD_DEBUG=bindings %s --version 2>&1 | "
                                "grep -F \" to $LD_PRELOAD \" | grep -F pthread_mutex_lock",
                                program->executable);
    bool bound = succeeds(command, peer, 60);
    free(command);
    return bound;
}

void prepare_program(const struct cell *cell, const struct options *options)
{
    const struct program *program = cell->workload;
    create_scratch();
    char *command = format_text("command -v %s", program->executable);
    bool installed = succeeds(command, &no_preload, 60);
    free(command);
    const struct peer *unbound = NULL;
    for (const struct peer *peer = options->peers; peer < options->peers + options->peer_count; peer++) {
        if (installed && peer->chosen && peer->library != NULL && !binds_to(program, peer))
            unbound = peer;
    }
    remove_scratch();
    if (!installed)
        die("%s is missing: install %s, or leave it out with --cells", program->executable,
            program->package);
    if (unbound != NULL)
        die("the lock calls of %s do not bind to %s", program->executable, unbound->library);
}

/* Reads a number, or hours, minutes and seconds as seconds. */
static double parse_figure(const char *text)
{
    char *end;
    double figure = strtod(text, &end);
    while (*end == ':')
        figure = 60 * figure + strtod(end + 1, &end);
    return figure;
}

/* The last figure in the program's output that the pattern finds, or NAN. */
static double reported(const char *pattern)
{
    regex_t compiled;
    char *path = scratch_path(LOG);
    FILE *log = fopen(path, "r");
    if (log == NULL || regcomp(&compiled, pattern, REG_EXTENDED) != 0)
        die("cannot search %s for '%s'", path, pattern);
    double figure = NAN;
    char *line = NULL;
    size_t capacity = 0;
    regmatch_t matches[2];
    while (getline(&line, &capacity, log) > 0) {
        if (regexec(&compiled, line, COUNT(matches), matches, 0) == 0)
            figure = parse_figure(line + matches[1].rm_so);
    }
    free(line);
    regfree(&compiled);
    fclose(log);
    free(path);
    return figure;
}

static double seconds_of(struct timeval time)
{
    return time.tv_sec + time.tv_usec / 1e6;
}

static long work_of(const struct program *program, int milliseconds)
{
    return (long)ceil(program->work_per_ms * milliseconds);
}

static bool measure(const struct cell *cell, const struct peer *peer, int milliseconds,
                    unsigned limit_seconds, struct sample *sample)
{
    const struct program *program = cell->workload;
    char *command = format_text("exec %s %s", peer->wrapper ? peer->wrapper : "", program->command);
    char *port_file = scratch_path(PORT_FILE);
    setenv("MEMCACHED_PORT_FILENAME", port_file, 1);
    double rate = NAN;
    uint64_t began = now_ns();
    start_command(command, peer, limit_seconds);
    if (program->is_server) {
        rate = load_memcached(port_file, 2 * cell->threads, milliseconds);
        kill(running_group, SIGKILL); /* a polite exit would add a second of idling */
    }
    struct rusage usage;
    int status = await_command(&usage);
    double seconds = (now_ns() - began) / 1e9;
    free(port_file);
    free(command);

    if (program->rate_pattern != NULL)
        rate = reported(program->rate_pattern);
    else if (program->time_pattern != NULL)
        rate = work_of(program, milliseconds) / reported(program->time_pattern);
    else if (!program->is_server)
        rate = work_of(program, milliseconds) / seconds;
    /* A workload that times itself leaves its start-up out. */
    double cpus = reported("items/sec on ([0-9.]+) CPUs");
    if (isnan(cpus))
        cpus = (seconds_of(usage.ru_utime) + seconds_of(usage.ru_stime)) / seconds;
    sample->metrics[RATE] = rate;
    sample->metrics[CPUS_USED] = cpus;
    sample->metrics[CPU_PER_OP] = cpus / rate * 1e9;
    sample->metrics[SWITCHES] = (usage.ru_nvcsw + usage.ru_nivcsw) / seconds / rate;
    return rate > 0 && (status == 0 || program->is_server);
}

bool run_program(const struct cell *cell, const struct peer *peer, const struct options *options,
                 struct sample *sample)
{
    const struct program *program = cell->workload;
    unsigned limit_seconds = 60 + options->milliseconds / 20;
    set_number("THREADS", cell->threads);
    set_number("MS", options->milliseconds);
    set_number("WORK", work_of(program, options->milliseconds));
    create_scratch();
    bool correct = succeeds(program->setup, &no_preload, limit_seconds) &&
                   measure(cell, peer, options->milliseconds, limit_seconds, sample) &&
                   succeeds(program->check, &no_preload, limit_seconds);
    if (!correct)
        on_scratch("tail \"$SCRATCH/" LOG "\" >&2");
    remove_scratch();
    return correct;
}

void start_runner(void)
{
    signal(SIGALRM, kill_running_group);
    signal(SIGINT, kill_running_group);
    signal(SIGTERM, kill_running_group);
    setenv("WORKLOADS", beside_executable("workloads"), 1);
}
