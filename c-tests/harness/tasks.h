/* Threads and processes under one handle, and how they are scheduled. */
#ifndef TASKS_H
#define TASKS_H

struct task {
    pid_t id;         /* The kernel's id of the thread or process. */
    pthread_t thread; /* Threads only. */
    bool is_process;
    int has_returned;
    int result;
    int (*body)(void *);
    void *argument;
};

/* What `finish` gives for a cancelled thread. */
enum { TASK_CANCELLED = -1000 };

struct task *start_thread(int (*body)(void *), void *argument);
struct task *start_process(int (*body)(void *), void *argument);
/* A SCHED_FIFO thread. */
struct task *start_realtime_thread(int priority, int (*body)(void *), void *argument);
/* Forks and executes a ROLE. Its result is its exit status, 0 to 255. */
struct task *start_role(const char *role, const char *argument,
                        enum implementation implementation);

/* Whether the body has returned, or the process has ended. */
bool is_finished(const struct task *task);
/* Waits for the end, frees the task and gives its body's result. Death by a signal fails. */
int finish(struct task *task);
/* Sends SIGKILL to a process, reaps it and frees the task. */
void kill_process(struct task *task);
/* Runs a body to its end in another thread or process. */
int in_thread(int (*body)(void *), void *argument);
int in_process(int (*body)(void *), void *argument);
int in_role(const char *role, const char *argument, enum implementation implementation);
/* Like `finish`, but fails as `WAIT_UNTIL(is_finished(task))` does. */
#define finish_soon(task) finish_soon_at(__FILE__, __LINE__, "is_finished(" #task ")", (task))
int finish_soon_at(const char *file, int line, const char *condition, struct task *task);
/* Reaps any child. */
int wait_status(pid_t child);
__attribute__((noreturn)) int idle_for_ever(void *);

/* Groups of tasks. Each must give 0. */
enum { AS_THREADS, AS_PROCESSES };
void start_all(struct task **tasks, size_t count, bool as_processes, int (*body)(void *), void *argument);
void finish_all(struct task **tasks, size_t count);
void run_together(size_t count, bool as_processes, int (*body)(void *), void *argument);

static const struct {
    const char *name;
    bool is_process;
} task_kinds[] __attribute__((unused)) = {{"threads", false}, {"processes", true}};

/* Whether a thread or process sleeps in the kernel, other than in a sleep call. */
bool is_blocked(pid_t id);
/* Whether it is running, or waiting for a CPU. */
bool is_runnable(pid_t id);
/* Fails if the task finishes instead. */
#define wait_until_blocked(task) wait_until_blocked_at(__FILE__, __LINE__, (task))
struct task *wait_until_blocked_at(const char *file, int line, const struct task *task);
/* The same, for a task that is being started: `waiter = blocked(start_thread(...))`. */
#define blocked(task) wait_until_blocked(task)
long sleeps_so_far(const struct task *task);
bool runs_program(pid_t id, const char *name);

/* Installs a handler; NULL installs one that only counts in `signals_handled`. */
void handle_signal(int number, void (*handler)(int), int flags);
extern int signals_handled;
void send_signal(const struct task *task, int number);
/* Returns once SIGSTOP has taken effect. */
void stop_process(const struct task *task);
/* Keeps a thread in a handler of SIGUSR1, installed with `flags`, until `resume_threads`. */
void suspend_thread(const struct task *task, int flags);
void resume_threads(void);

/* These affect the calling thread, and the tasks that it starts afterwards. */
void pin_to_one_cpu(void);
/* SCHED_FIFO, or SCHED_OTHER for 0. Skips the case without real-time rights. */
void set_priority(int priority);
/* The real-time priority that the kernel runs a thread at, boosts included; else 0. */
int effective_priority(pid_t id);

#endif
