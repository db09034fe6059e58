#include "internal.h"

#include <sys/syscall.h>

static struct task *new_task(int (*body)(void *), void *argument)
{
    struct task *task = SHARED(struct task);
    task->body = body;
    task->argument = argument;
    return task;
}

static void *run_body(void *pointer)
{
    struct task *task = pointer;
    /* A process's id is its parent's to note: in a new pid namespace it has another for itself. */
    if (!task->is_process)
        STORE(task->id, gettid());
    task->result = task->body(task->argument);
    STORE(task->has_returned, 1);
    return NULL;
}

static struct task *launch_thread(struct task *task, const pthread_attr_t *attributes)
{
    CHECK_OK(pthread_create(&task->thread, attributes, run_body, task));
    WAIT_UNTIL(LOAD(task->id) != 0);
    return task;
}

struct task *start_thread(int (*body)(void *), void *argument)
{
    return launch_thread(new_task(body, argument), NULL);
}

struct task *start_realtime_thread(int priority, int (*body)(void *), void *argument)
{
    require_realtime();
    pthread_attr_t attributes;
    struct sched_param parameters = {.sched_priority = priority};
    CHECK_OK(pthread_attr_init(&attributes));
    CHECK_OK(pthread_attr_setinheritsched(&attributes, PTHREAD_EXPLICIT_SCHED));
    CHECK_OK(pthread_attr_setschedpolicy(&attributes, SCHED_FIFO));
    CHECK_OK(pthread_attr_setschedparam(&attributes, &parameters));
    struct task *task = launch_thread(new_task(body, argument), &attributes);
    CHECK_OK(pthread_attr_destroy(&attributes));
    return task;
}

struct task *start_process(int (*body)(void *), void *argument)
{
    struct task *task = new_task(body, argument);
    task->is_process = true;
    fflush(NULL);
    pid_t child = fork();
    CHECK_SYS(child);
    if (child == 0) {
        run_body(task);
        fflush(NULL);
        _exit(0);
    }
    STORE(task->id, child);
    return task;
}

struct role_request {
    const char *role;
    const char *argument;
    enum implementation implementation;
};

static int become_role(void *pointer)
{
    const struct role_request *request = pointer;
    exec_role(request->role, request->argument, request->implementation);
}

struct task *start_role(const char *role, const char *argument, enum implementation implementation)
{
    struct role_request request = {role, argument, implementation};
    return start_process(become_role, &request);
}

bool is_finished(const struct task *task)
{
    if (LOAD(task->has_returned))
        return true;
    if (!task->is_process)
        return false;
    siginfo_t ending = {0};
    waitid(P_PID, (id_t)task->id, &ending, WEXITED | WNOHANG | WNOWAIT);
    return ending.si_pid != 0;
}

int wait_status(pid_t child)
{
    int status;
    CHECK_SYS(TEMP_FAILURE_RETRY(waitpid(child, &status, 0)));
    return status;
}

static int finish_process(struct task *task)
{
    int status = wait_status(task->id);
    if (WIFSIGNALED(status))
        FAIL("process %d died of SIG%s", task->id, sigabbrev_np(WTERMSIG(status)));
    return task->has_returned ? task->result : WEXITSTATUS(status);
}

static int finish_thread(struct task *task)
{
    void *value;
    CHECK_OK(pthread_join(task->thread, &value));
    return value == PTHREAD_CANCELED && !task->has_returned ? TASK_CANCELLED : task->result;
}

int finish(struct task *task)
{
    int result = task->is_process ? finish_process(task) : finish_thread(task);
    CHECK_SYS(munmap(task, sizeof *task));
    return result;
}

void kill_process(struct task *task)
{
    CHECK(task->is_process);
    CHECK_SYS(kill(task->id, SIGKILL));
    int status = wait_status(task->id);
    if (WIFSIGNALED(status) && WTERMSIG(status) != SIGKILL)
        FAIL("process %d had died of SIG%s", task->id, sigabbrev_np(WTERMSIG(status)));
    CHECK_SYS(munmap(task, sizeof *task));
}

int in_thread(int (*body)(void *), void *argument)
{
    return finish(start_thread(body, argument));
}

int in_process(int (*body)(void *), void *argument)
{
    return finish(start_process(body, argument));
}

int in_role(const char *role, const char *argument, enum implementation implementation)
{
    return finish(start_role(role, argument, implementation));
}

void start_all(struct task **tasks, size_t count, bool as_processes, int (*body)(void *), void *argument)
{
    for (size_t i = 0; i < count; i++)
        tasks[i] = (as_processes ? start_process : start_thread)(body, argument);
}

void finish_all(struct task **tasks, size_t count)
{
    for (size_t i = 0; i < count; i++)
        CHECK_OK(finish(tasks[i]));
}

void run_together(size_t count, bool as_processes, int (*body)(void *), void *argument)
{
    struct task *tasks[count];
    start_all(tasks, count, as_processes, body, argument);
    finish_all(tasks, count);
}

int finish_soon_at(const char *file, int line, const char *condition, struct task *task)
{
    for (int64_t since = now_ns(); !is_finished(task);)
        pause_polling(file, line, condition, since);
    return finish(task);
}

int idle_for_ever(void *)
{
    for (;;)
        pause();
}

enum { PROC_TEXT_SIZE = 1024 };

static bool read_proc(pid_t id, const char *entry, char text[PROC_TEXT_SIZE])
{
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/task/%d/%s", id, id, entry);
    int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return false;
    ssize_t length = read(file, text, PROC_TEXT_SIZE - 1);
    close(file);
    if (length <= 0)
        return false;
    text[length] = '\0';
    return true;
}

/* Fields are numbered as in proc(5), and start after the command's name. */
static const char *stat_field(const char *text, int number)
{
    const char *field = strrchr(text, ')');
    for (int at = 2; at < number; at++)
        field = strchr(field, ' ') + 1;
    return field;
}

bool is_runnable(pid_t id)
{
    char text[PROC_TEXT_SIZE];
    return read_proc(id, "stat", text) && *stat_field(text, 3) == 'R';
}

bool is_blocked(pid_t id)
{
    char text[PROC_TEXT_SIZE];
    if (!read_proc(id, "stat", text) || *stat_field(text, 3) != 'S')
        return false;
    /* Only those who may trace a process can read its system call. */
    if (!read_proc(id, "syscall", text))
        return errno == EACCES || errno == EPERM;
    long call;
    if (sscanf(text, "%ld", &call) != 1)
        return false;
    return call >= 0 && call != SYS_nanosleep && call != SYS_clock_nanosleep;
}

long sleeps_so_far(const struct task *task)
{
    const char *label = "\nvoluntary_ctxt_switches:";
    char *line = strstr(read_text(formatted("/proc/%d/task/%d/status", task->id, task->id)), label);
    CHECK(line != NULL);
    return atol(line + strlen(label));
}

bool runs_program(pid_t id, const char *name)
{
    return strcmp(read_text(formatted("/proc/%d/comm", id)), formatted("%s\n", name)) == 0;
}

struct task *wait_until_blocked_at(const char *file, int line, const struct task *task)
{
    int64_t since = now_ns();
    /* In this order: a look-up in /proc spins in the kernel until an exiting thread has gone, which
     * is for ever if that has a lower real-time priority on the same CPU. */
    while (!is_finished(task)) {
        if (is_blocked(task->id))
            return (struct task *)task;
        pause_polling(file, line, "the task blocks", since);
    }
    fail_case(file, line, "the task should block, but finished with %d", task->result);
}

int signals_handled;

static void count_signal(int)
{
    ADD(signals_handled, 1);
}

void handle_signal(int number, void (*handler)(int), int flags)
{
    struct sigaction action = {.sa_handler = handler ? handler : count_signal, .sa_flags = flags};
    CHECK_SYS(sigaction(number, &action, NULL));
}

void send_signal(const struct task *task, int number)
{
    if (task->is_process)
        CHECK_SYS(kill(task->id, number));
    else
        CHECK_OK(pthread_kill(task->thread, number));
}

void stop_process(const struct task *task)
{
    send_signal(task, SIGSTOP);
    CHECK_SYS(waitid(P_PID, (id_t)task->id, &(siginfo_t){0}, WSTOPPED));
}

static int suspended_threads;

static void stay_suspended(int)
{
    ADD(suspended_threads, 1);
    while (LOAD(suspended_threads) != 0)
        sleep_us(500);
}

void suspend_thread(const struct task *task, int flags)
{
    int before = LOAD(suspended_threads);
    handle_signal(SIGUSR1, stay_suspended, flags);
    send_signal(task, SIGUSR1);
    WAIT_UNTIL(LOAD(suspended_threads) > before);
}

void resume_threads(void)
{
    STORE(suspended_threads, 0);
}

void pin_to_one_cpu(void)
{
    cpu_set_t cpus;
    CPU_ZERO(&cpus);
    CPU_SET(sched_getcpu(), &cpus);
    CHECK_SYS(sched_setaffinity(0, sizeof cpus, &cpus));
}

void set_priority(int priority)
{
    struct sched_param parameters = {.sched_priority = priority};
    int policy = priority > 0 ? SCHED_FIFO : SCHED_OTHER;
    int error = pthread_setschedparam(pthread_self(), policy, &parameters);
    if (error == EPERM)
        skip_case(NO_REALTIME);
    CHECK_OK(error);
}

int effective_priority(pid_t id)
{
    char text[PROC_TEXT_SIZE];
    CHECK(read_proc(id, "stat", text));
    int shown = atoi(stat_field(text, 18));
    return shown < 0 ? -shown - 1 : 0;
}
