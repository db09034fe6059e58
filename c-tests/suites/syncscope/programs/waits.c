/* Hangs in the kernel and in glibc. With TWIN set, each is its correct twin, which waits
 * as long as it takes to be accused and then ends. */
#include "common.h"

#include <fcntl.h>
#include <linux/futex.h>
#include <sched.h>
#include <sys/epoll.h>
#include <sys/file.h>
#include <sys/syscall.h>

#define STAYS __attribute__((noinline, noclone))

static int arrived;
static pthread_mutex_t index_lock = PTHREAD_MUTEX_INITIALIZER;
static char bulk[1 << 20];

static int is_twin(void)
{
    return getenv("TWIN") != NULL;
}

static void linger(void)
{
    sleep_ms(LONG_MS);
}

static void reap(pid_t child)
{
    int status;
    MUST(waitpid(child, &status, 0) != child || status); // @reaps
}

static void take_index(void)
{
    MUST(pthread_mutex_lock(&index_lock)); // @takes-index
}

static void drop_index(void)
{
    MUST(pthread_mutex_unlock(&index_lock));
}

/* Holds the mutex while the other thread takes something else, and calls `wait_for_it`. */
static void against(void *(*other)(void *), void (*wait_for_it)(void))
{
    if (!is_twin()) {
        take_index();
    }
    pthread_t thread = start("other", other, NULL);
    meet(&arrived, 2);
    wait_for_it();
    finish(thread);
}

static void then_index(void)
{
    meet(&arrived, 2);
    take_index();
    linger();
    drop_index();
}

static int open_ledger(void)
{
    return open("ledger", O_RDWR | O_CREAT, 0600);
}

static void *flock_first(void *unused)
{
    int file = open_ledger();
    MUST(flock(file, LOCK_EX));
    then_index();
    close(file);
    return unused;
}

static void await_flock(void)
{
    MUST(flock(open_ledger(), LOCK_SH)); // @flock-waits
}

static void flock_and_mutex(void)
{
    against(flock_first, await_flock);
}

static void lock_range(int file, int command, short type, off_t first)
{
    struct flock range = {.l_type = type, .l_start = first, .l_len = 10};
    MUST(fcntl(file, command, &range)); // @range-waits
}

/* The kernel finds no deadlock among these. */
static void ranges_in_two_processes(void)
{
    int *met = shared_memory(sizeof *met);
    pid_t child = fork();
    int file = open_ledger();
    lock_range(file, F_OFD_SETLKW, F_WRLCK, child ? 0 : 100);
    meet(met, 2);
    if (child == 0 && is_twin()) {
        linger();
        _exit(0);
    }
    lock_range(file, F_OFD_SETLKW, F_WRLCK, child ? 105 : 5);
    reap(child);
}

static void range_and_child(void)
{
    int file = open_ledger();
    lock_range(file, F_SETLKW, F_WRLCK, 20);
    pid_t child = fork();
    if (child == 0) {
        lock_range(file, F_SETLKW, F_RDLCK, 20);
        _exit(0);
    }
    if (is_twin()) {
        linger();
        close(file);
    }
    reap(child);
}

static void ignore(int signal)
{
    (void)signal;
}

static void flock_twice(void)
{
    MUST(flock(open_ledger(), LOCK_EX));
    if (is_twin()) {
        MUST(sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore}, NULL));
        alarm(LONG_MS / 1000);
    }
    MUST(flock(open_ledger(), LOCK_EX) != -1); // @flocks-again
}

static void drain(int pipe)
{
    while (read(pipe, bulk, sizeof bulk) > 0) { // @reads
    }
}

static void wait_before_reading(void)
{
    int ends[2];
    MUST(pipe(ends));
    pid_t child = fork();
    if (child == 0) {
        close(ends[0]);
        _exit(write(ends[1], bulk, sizeof bulk) < 0); // @writes
    }
    close(ends[1]);
    if (is_twin()) {
        linger();
        drain(ends[0]);
    }
    reap(child);
}

static void write_end_left_open(void)
{
    int ends[2];
    MUST(pipe(ends));
    if (fork() == 0) {
        if (is_twin()) {
            linger();
        }
        _exit(0);
    }
    if (is_twin()) {
        close(ends[1]);
    }
    drain(ends[0]);
}

static void *stream_first(void *unused)
{
    flockfile(stdout);
    then_index();
    funlockfile(stdout);
    return unused;
}

static void await_stream(void)
{
    MUST(fputs("text", stdout) < 0); // @prints
}

static void stream_and_mutex(void)
{
    start("heartbeat", heartbeat, NULL);
    against(stream_first, await_stream);
}

static pthread_once_t setup_once = PTHREAD_ONCE_INIT;

static void await_once(void)
{
    MUST(pthread_once(&setup_once, then_index)); // @once-waits
}

static void *once_first(void *unused)
{
    await_once();
    return unused;
}

static void once_and_mutex(void)
{
    start("heartbeat", heartbeat, NULL);
    against(once_first, await_once);
}

static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;

static void *table_first(void *unused)
{
    MUST(pthread_rwlock_wrlock(&table));
    then_index();
    MUST(pthread_rwlock_unlock(&table));
    return unused;
}

static void await_table(void)
{
    MUST(pthread_rwlock_rdlock(&table)); // @table-waits
}

static void rwlock_and_mutex(void)
{
    start("heartbeat", heartbeat, NULL);
    against(table_first, await_table);
}

struct account {
    long balance;
    pthread_mutex_t lock;
};

struct bank {
    int day;
    struct account *accounts;
};

static STAYS void transfer(struct account *from, struct account *to)
{
    MUST(pthread_mutex_lock(&from->lock));
    meet(&arrived, 2);
    MUST(pthread_mutex_lock(&to->lock)); // @transfer-waits
}

static void *refund(void *argument)
{
    struct account *pair = ((struct bank *)argument)->accounts;
    transfer(&pair[2], &pair[1]);
    return NULL;
}

static void on_the_heap(void)
{
    struct bank bank = {.accounts = calloc(3, sizeof(struct account))};
    pthread_mutexattr_t inheriting, robust;
    MUST(pthread_mutexattr_init(&inheriting) || pthread_mutexattr_init(&robust));
    MUST(pthread_mutexattr_setprotocol(&inheriting, PTHREAD_PRIO_INHERIT));
    MUST(pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST));
    MUST(pthread_mutex_init(&bank.accounts[1].lock, &inheriting));
    MUST(pthread_mutex_init(&bank.accounts[2].lock, &robust));
    pthread_t other = start("other", refund, &bank);
    transfer(&bank.accounts[1], &bank.accounts[2]);
    finish(other);
}

static int gate;

static void *await_gate(void *unused)
{
    while (!__atomic_load_n(&gate, __ATOMIC_SEQ_CST)) {
        syscall(SYS_futex, &gate, FUTEX_WAIT_PRIVATE, 0, NULL); // @gate-waits
    }
    return unused;
}

static void open_gate(int signal)
{
    (void)signal;
    __atomic_store_n(&gate, 1, __ATOMIC_SEQ_CST);
    syscall(SYS_futex, &gate, FUTEX_WAKE_PRIVATE, INT32_MAX);
}

static void crowd(void)
{
    pthread_t last;
    for (int count = 0; count < 1000; count++) {
        last = start("worker", await_gate, NULL);
    }
    if (is_twin()) {
        linger();
        open_gate(0);
    }
    finish(last);
}

/* The rest are correct, or hang in ways that prove nothing. */

static void service(void)
{
    signal(SIGTERM, open_gate);
    pthread_t worker = start("worker", await_gate, NULL);
    printf("%d\n", getpid());
    fflush(stdout);
    finish(worker);
}

static int open_gate_later(void *unused)
{
    linger();
    open_gate(0);
    return unused != NULL;
}

static void woken_by_a_clone(void)
{
    MUST(clone(open_gate_later, bulk + sizeof bulk, CLONE_VM | SIGCHLD, NULL) < 0);
    await_gate(NULL);
}

static void stopped_peer(void)
{
    int ends[2];
    MUST(pipe(ends));
    pid_t child = fork();
    if (child == 0) {
        raise(SIGSTOP);
        _exit(0);
    }
    close(ends[1]);
    printf("%d\n", child);
    fflush(stdout);
    drain(ends[0]);
}

static volatile int is_done;
static volatile sig_atomic_t ticks;

static STAYS void *spin(void *unused)
{
    while (!is_done) { // @spins
    }
    return unused;
}

static STAYS void nap_in_handler(int signal)
{
    while (signal) {
        pause(); // @handler-naps
    }
}

static void *be_interrupted(void *unused)
{
    signal(SIGUSR2, nap_in_handler);
    MUST(raise(SIGUSR2)); // @raises
    return unused;
}

static void *await_events(void *unused)
{
    struct epoll_event event;
    MUST(epoll_wait(epoll_create1(0), &event, 1, -1)); // @polls
    return unused;
}

static void *vfork_for_ever(void *unused)
{
    if (vfork() == 0) { // @vforks
        syscall(SYS_prctl, PR_SET_PDEATHSIG, SIGKILL);
        syscall(SYS_pause);
        _exit(0);
    }
    return unused;
}

static void *await_index(void *unused)
{
    take_index();
    return unused;
}

/* Any thread that is disturbed ends the program. */
static void zoo(void)
{
    MUST(nice(19) < 0);
    take_index();
    start("queuer", await_index, NULL);
    start("handler", be_interrupted, NULL);
    start("poller", await_events, NULL);
    start("vforker", vfork_for_ever, NULL);
    start("spinner", spin, NULL);
    printf("%d\n", getpid());
    fflush(stdout);
    for (;;) {
        MUST(sleep(1000)); // @sleeps
    }
}

static void count_tick(int signal)
{
    ticks += signal != 0;
}

/* Never sleeps, and counts its signals. */
static void restless(void)
{
    MUST(nice(19) < 0);
    signal(SIGRTMIN, count_tick);
    printf("%d\n", getpid());
    fflush(stdout);
    while (access("done", F_OK) != 0) {
    }
    printf("%d\n", ticks);
}

static void undumpable(void)
{
    MUST(prctl(PR_SET_DUMPABLE, 0));
    printf("%d\n", getpid());
    fflush(stdout);
    pause();
}

PLAY(SCENARIO(flock_and_mutex), SCENARIO(ranges_in_two_processes), SCENARIO(range_and_child),
     SCENARIO(flock_twice), SCENARIO(wait_before_reading), SCENARIO(write_end_left_open),
     SCENARIO(stream_and_mutex), SCENARIO(once_and_mutex), SCENARIO(rwlock_and_mutex),
     SCENARIO(on_the_heap), SCENARIO(crowd), SCENARIO(service), SCENARIO(stopped_peer),
     SCENARIO(zoo), SCENARIO(restless), SCENARIO(undumpable), SCENARIO(woken_by_a_clone))
