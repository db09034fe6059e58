/* Programs that look stuck for a while, and are not. */
#include "common.h"

#include <fcntl.h>
#include <linux/futex.h>
#include <setjmp.h>
#include <sys/socket.h>
#include <sys/syscall.h>

static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t second = PTHREAD_MUTEX_INITIALIZER;
static sem_t semaphore;
static int arrived;

static void *lock_and_unlock(void *mutex)
{
    MUST(pthread_mutex_lock(mutex));
    MUST(pthread_mutex_unlock(mutex));
    return NULL;
}

static void *unlock_later(void *mutex)
{
    sleep_ms(LONG_MS);
    MUST(pthread_mutex_unlock(mutex));
    return NULL;
}

static void *lock_only(void *mutex)
{
    MUST(pthread_mutex_lock(mutex));
    return NULL;
}

static void long_wait(void)
{
    pthread_mutex_lock(&first);
    pthread_t waiter = start("waiter", lock_and_unlock, &first);
    unlock_later(&first);
    finish(waiter);
}

static void *second_then_first(void *unused)
{
    pthread_mutex_lock(&second);
    meet(&arrived, 2);
    lock_and_unlock(&first);
    pthread_mutex_unlock(&second);
    return unused;
}

static void cycle_with_a_deadline(void)
{
    pthread_t other = start("other", second_then_first, NULL);
    pthread_mutex_lock(&first);
    meet(&arrived, 2);
    struct timespec deadline = in_seconds(3);
    MUST(pthread_mutex_timedlock(&second, &deadline) != ETIMEDOUT);
    pthread_mutex_unlock(&first);
    finish(other);
}

static void timed_wait_alone(void)
{
    struct timespec deadline = in_seconds(3);
    MUST(sem_init(&semaphore, 0, 0));
    MUST(sem_timedwait(&semaphore, &deadline) != -1);
}

static void mutex_as_semaphore(void)
{
    pthread_mutex_lock(&first);
    pthread_t poster = start("poster", unlock_later, &first);
    pthread_mutex_lock(&first);
    finish(poster);
}

/* The mutex's nominal owner joins the thread that waits for it. */
static void mutex_as_semaphore_behind_join(void)
{
    pthread_mutex_lock(&first);
    pthread_t poster = start("poster", unlock_later, &first);
    finish(start("waiter", lock_only, &first));
    finish(poster);
}

static void mutex_as_semaphore_after_taker_ends(void)
{
    finish(start("taker", lock_only, &first));
    pthread_t poster = start("poster", unlock_later, &first);
    pthread_mutex_lock(&first);
    finish(poster);
}

static void *unlock_now(void *mutex)
{
    MUST(pthread_mutex_unlock(mutex));
    return NULL;
}

/* By its owner field this is a cycle, but one of the two is known as a semaphore. */
static void mutex_as_semaphore_in_a_ring(void)
{
    pthread_mutex_lock(&first);
    finish(start("poster", unlock_now, &first));
    pthread_mutex_lock(&first);
    pthread_t other = start("other", second_then_first, NULL);
    meet(&arrived, 2);
    pthread_t poster = start("poster", unlock_later, &first);
    lock_and_unlock(&second);
    finish(other);
    finish(poster);
}

static void post(int signal)
{
    (void)signal;
    sem_post(&semaphore);
}

static void posted_by_a_handler(void)
{
    MUST(sem_init(&semaphore, 0, 0));
    signal(SIGALRM, post);
    alarm(3);
    while (sem_wait(&semaphore) != 0) {
    }
}

static void posted_by_another_process(void)
{
    sem_t *shared = shared_memory(sizeof *shared);
    MUST(sem_init(shared, 1, 0));
    if (fork() == 0) {
        sleep_ms(LONG_MS);
        _exit(sem_post(shared));
    }
    MUST(sem_wait(shared));
}

static sigjmp_buf escape;

static void jump(int signal)
{
    siglongjmp(escape, signal);
}

static void jumped_out_of_a_wait(void)
{
    MUST(sem_init(&semaphore, 0, 0));
    if (sigsetjmp(escape, 1) == 0) {
        signal(SIGALRM, jump);
        ualarm(100000, 0);
        sem_wait(&semaphore);
    }
    signal(SIGALRM, SIG_DFL);
    /* As a Rust or Go thread sleeps. */
    syscall(SYS_futex, &arrived, FUTEX_WAIT_PRIVATE, 0, &(struct timespec){.tv_sec = 3});
}

static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;

static void *write_table(void *unused)
{
    pthread_mutex_lock(&first);
    meet(&arrived, 2);
    pthread_rwlock_wrlock(&table);
    pthread_rwlock_unlock(&table);
    pthread_mutex_unlock(&first);
    return unused;
}

/* Such a child has its parent's thread id, and must not add to its parent's list of locks. */
static void child_of_the_bare_system_call(void)
{
    lock_and_unlock(&first);
    if (syscall(SYS_fork) == 0) {
        _exit(pthread_rwlock_rdlock(&table));
    }
    wait(NULL);
    lock_and_unlock(&first);
    pthread_t writer = start("writer", write_table, NULL);
    meet(&arrived, 2);
    finish(writer);
}

/* In the child, the mutex names a thread of the parent, which lives on under a new id. */
static void held_by_the_forking_thread(void)
{
    pthread_mutex_lock(&first);
    if (fork() == 0) {
        pthread_t waiter = start("waiter", lock_and_unlock, &first);
        unlock_later(&first);
        finish(waiter);
        _exit(0);
    }
    pthread_mutex_unlock(&first);
    int status;
    wait(&status);
    MUST(status);
}

static void robust_owner_ends(void)
{
    pthread_mutexattr_t attributes;
    MUST(pthread_mutexattr_init(&attributes));
    MUST(pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST));
    MUST(pthread_mutex_init(&first, &attributes));
    finish(start("owner", lock_only, &first));
    MUST(pthread_mutex_lock(&first) != EOWNERDEAD);
    MUST(pthread_mutex_consistent(&first));
    MUST(pthread_mutex_unlock(&first));
    MUST(pthread_mutex_destroy(&first));
}

static pthread_cond_t never = PTHREAD_COND_INITIALIZER;

static void unlock_in_cleanup(void *mutex)
{
    MUST(pthread_mutex_unlock(mutex));
}

static void *await_cancellation(void *unused)
{
    pthread_mutex_lock(&first);
    pthread_cleanup_push(unlock_in_cleanup, &first);
    meet(&arrived, 2);
    for (;;) {
        pthread_cond_wait(&never, &first);
    }
    pthread_cleanup_pop(0);
    return unused;
}

static void cancelled_in_a_wait(void)
{
    pthread_t waiter = start("waiter", await_cancellation, NULL);
    meet(&arrived, 2);
    lock_and_unlock(&first);
    MUST(pthread_cancel(waiter));
    finish(waiter);
    MUST(pthread_mutex_destroy(&first));
}

static void *signal_later(void *unused)
{
    sleep_ms(LONG_MS);
    MUST(pthread_cond_signal(&never));
    return unused;
}

/* The wait gives up only one level, so the waiter stays the owner. */
static void wait_under_a_recursive_mutex(void)
{
    static pthread_mutex_t twice = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    pthread_mutex_lock(&twice);
    pthread_mutex_lock(&twice);
    start("signaller", signal_later, NULL);
    MUST(pthread_cond_wait(&never, &twice));
}

static void *release_range_later(void *file)
{
    sleep_ms(LONG_MS);
    MUST(fcntl(*(int *)file, F_SETLK, &(struct flock){.l_type = F_UNLCK}));
    return NULL;
}

/* A cycle by who took each lock, but the range is the whole process's. */
static void range_released_by_another_thread(void)
{
    struct {
        pthread_mutex_t mutex;
        int arrived;
    } *shared = shared_memory(sizeof *shared);
    pthread_mutexattr_t attributes = shared_attributes();
    MUST(pthread_mutex_init(&shared->mutex, &attributes));
    struct flock range = {.l_type = F_WRLCK};
    int file = open("ledger", O_RDWR | O_CREAT, 0600);
    if (fork() == 0) {
        MUST(fcntl(file, F_SETLKW, &range));
        start("releaser", release_range_later, &file);
        meet(&shared->arrived, 2);
        lock_and_unlock(&shared->mutex);
        exit(0);
    }
    pthread_mutex_lock(&shared->mutex);
    meet(&shared->arrived, 2);
    MUST(fcntl(file, F_SETLKW, &range));
    pthread_mutex_unlock(&shared->mutex);
    wait(NULL);
}

static void *sleep_briefly(void *unused)
{
    sleep_ms(500);
    return unused;
}

static void main_ends_first(void)
{
    printf("flushed at exit");
    start("last", sleep_briefly, NULL);
    pthread_exit(NULL);
}

static void parked_until_killed(void)
{
    MUST(sem_init(&semaphore, 0, 0));
    pid_t child = fork();
    if (child == 0)
        sem_wait(&semaphore);
    sleep_ms(LONG_MS);
    MUST(kill(child, SIGTERM));
    wait(NULL);
}

/* No other process has the pipe's other end yet. */
static void pipe_end_in_a_socket(void)
{
    int sockets[2], ends[2];
    char byte = 0;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {0};
    struct iovec data = {&byte, 1};
    struct msghdr message = {
        .msg_iov = &data, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
    struct cmsghdr *rights = (struct cmsghdr *)control;
    MUST(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets));
    if (fork() == 0) {
        sleep_ms(LONG_MS);
        MUST(recvmsg(sockets[1], &message, 0) != 1);
        memcpy(&ends[1], CMSG_DATA(rights), sizeof(int));
        _exit(write(ends[1], &byte, 1) != 1);
    }
    MUST(pipe(ends));
    rights->cmsg_len = CMSG_LEN(sizeof(int));
    rights->cmsg_level = SOL_SOCKET;
    rights->cmsg_type = SCM_RIGHTS;
    memcpy(CMSG_DATA(rights), &ends[1], sizeof(int));
    MUST(sendmsg(sockets[0], &message, 0) != 1);
    MUST(read(ends[0], &byte, 1) != 1);
    wait(NULL);
}

/* Any stop of the thread cuts such a read short. It goes on for as long as `stay` exists. */
static void long_reads(void)
{
    static char bytes[1 << 24];
    int source = open("/dev/urandom", O_RDONLY);
    time_t end = time(NULL) + 3;
    for (int round = 0; time(NULL) < end || access("stay", F_OK) == 0; round++) {
        MUST(read(source, bytes, sizeof bytes) != sizeof bytes);
        if (round == 4)
            close(creat("reading", 0600));
    }
}

PLAY(SCENARIO(long_wait), SCENARIO(cycle_with_a_deadline), SCENARIO(timed_wait_alone),
     SCENARIO(mutex_as_semaphore), SCENARIO(mutex_as_semaphore_behind_join),
     SCENARIO(mutex_as_semaphore_after_taker_ends), SCENARIO(mutex_as_semaphore_in_a_ring),
     SCENARIO(posted_by_a_handler), SCENARIO(posted_by_another_process),
     SCENARIO(jumped_out_of_a_wait), SCENARIO(held_by_the_forking_thread),
     SCENARIO(robust_owner_ends), SCENARIO(cancelled_in_a_wait), SCENARIO(main_ends_first),
     SCENARIO(child_of_the_bare_system_call), SCENARIO(wait_under_a_recursive_mutex),
     SCENARIO(range_released_by_another_thread), SCENARIO(parked_until_killed),
     SCENARIO(pipe_end_in_a_socket), SCENARIO(long_reads))
