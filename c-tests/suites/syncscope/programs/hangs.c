/* More ways to hang. */
#include "common.h"

#include <fcntl.h>
#include <sys/syscall.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t cache_lock = PTHREAD_RWLOCK_INITIALIZER;
static int arrived;

static void *read_often(void *lock)
{
    for (int i = 0; i < 1000; i++)
        MUST(pthread_rwlock_rdlock(lock) || pthread_rwlock_unlock(lock));
    return NULL;
}

/* From here on the lock's readers write nothing to it. */
static void make_biased(pthread_rwlock_t *lock)
{
    MUST(pthread_rwlock_rdlock(lock));
    finish(start("reader", read_often, lock));
    MUST(pthread_rwlock_unlock(lock));
}

static void *upgrade(void *unused)
{
    pthread_rwlock_rdlock(&cache_lock); // @reads
    meet(&arrived, 2);
    pthread_rwlock_wrlock(&cache_lock); // @upgrades
    return unused;
}

static void rwlock_upgrade(void)
{
    start("upgrader", upgrade, NULL);
    meet(&arrived, 2);
    heartbeat(NULL);
}

static pthread_rwlock_t strict_lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;

static void *write_strictly(void *unused)
{
    pthread_rwlock_wrlock(&strict_lock);
    return unused;
}

static void second_read_behind_writer(void)
{
    start("beat", heartbeat, NULL);
    pthread_rwlock_rdlock(&strict_lock);
    start("writer", write_strictly, NULL);
    while (pthread_rwlock_tryrdlock(&strict_lock) == 0) {
        pthread_rwlock_unlock(&strict_lock);
        sleep_ms(1);
    }
    pthread_rwlock_rdlock(&strict_lock); // @reads-again
    exit(1);
}

static void biased_upgrade(void)
{
    make_biased(&cache_lock);
    rwlock_upgrade();
}

static void biased_second_read(void)
{
    make_biased(&strict_lock);
    second_read_behind_writer();
}

static pthread_spinlock_t spinlock;

static void *spin_then_lock(void *unused)
{
    pthread_spin_lock(&spinlock); // @spin-holds
    meet(&arrived, 2);
    pthread_mutex_lock(&mutex);
    return unused;
}

static void spinlock_and_mutex(void)
{
    MUST(pthread_spin_init(&spinlock, PTHREAD_PROCESS_PRIVATE));
    start("spinner", spin_then_lock, NULL);
    pthread_mutex_lock(&mutex);
    meet(&arrived, 2);
    pthread_spin_lock(&spinlock); // @spin-waits
    exit(1);
}

static pthread_once_t setup_once = PTHREAD_ONCE_INIT;

static void set_up(void)
{
    meet(&arrived, 2);
    pthread_mutex_lock(&mutex);
}

static void *call_once_first(void *unused)
{
    pthread_once(&setup_once, set_up); // @once-holds
    return unused;
}

static void once_and_mutex(void)
{
    pthread_mutex_lock(&mutex);
    start("starter", call_once_first, NULL);
    meet(&arrived, 2);
    pthread_once(&setup_once, set_up); // @once-waits
    exit(1);
}

static void *lock_and_leave(void *lock)
{
    pthread_mutex_lock(lock); // @leaves
    meet(&arrived, 2);
    return NULL;
}

static void wait_for_leaver(pthread_mutex_t *lock)
{
    pthread_t leaver = start("leaver", lock_and_leave, lock);
    meet(&arrived, 2);
    finish(leaver);
    pthread_mutex_lock(lock); // @orphaned
    exit(1);
}

static void owner_gone(void)
{
    pthread_mutex_t *lock = malloc(sizeof *lock);
    MUST(pthread_mutex_init(lock, NULL)); // @heap-init
    wait_for_leaver(lock);
}

static void owner_gone_in_busy_process(void)
{
    start("beat", heartbeat, NULL);
    wait_for_leaver(&mutex);
}

static void relock(void)
{
    pthread_mutex_lock(&mutex); // @first-lock
    pthread_mutex_lock(&mutex); // @second-lock
    exit(1);
}

static void relock_in_busy_process(void)
{
    start("beat", heartbeat, NULL);
    relock();
}

static void *lock_then_unlock(void *lock)
{
    pthread_mutex_lock(lock); // @joined-waits
    pthread_mutex_unlock(lock);
    return NULL;
}

static void join_under_a_lock(void)
{
    static pthread_mutex_t state_lock = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    start("beat", heartbeat, NULL);
    pthread_mutex_lock(&state_lock); // @joiner-holds
    finish(start("worker", lock_then_unlock, &state_lock));
}

static void *take_both(void *locks)
{
    pthread_mutex_t **pair = locks;
    pthread_mutex_lock(pair[0]);
    meet(&arrived, 2);
    pthread_mutex_lock(pair[1]);
    return NULL;
}

static void cross(pthread_mutex_t *lock)
{
    start("beat", heartbeat, NULL);
    start("other", take_both, (pthread_mutex_t *[]){lock, &mutex});
    take_both((pthread_mutex_t *[]){&mutex, lock});
}

/* As a daemon is after giving up root: /proc refuses it its own memory. */
static void without_the_right_to_dump(void)
{
    static pthread_mutex_t other = PTHREAD_MUTEX_INITIALIZER;
    MUST(geteuid() == 0 ? setuid(65534) : prctl(PR_SET_DUMPABLE, 0));
    cross(&other);
}

static void *unlock(void *lock)
{
    MUST(pthread_mutex_unlock(lock));
    return NULL;
}

/* The first mutex serves as a semaphore. The second is made as a std::mutex is, without a call. */
static void where_a_semaphore_was(void)
{
    pthread_mutex_t *lock = malloc(sizeof *lock);
    MUST(pthread_mutex_init(lock, NULL));
    pthread_mutex_lock(lock);
    finish(start("poster", unlock, lock));
    *lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    cross(lock);
}

/* The kernel finds this cycle too, and the library then has to hang by itself. */
static void with_priority_inheritance(void)
{
    static pthread_mutex_t other;
    pthread_mutexattr_t attributes;
    MUST(pthread_mutexattr_init(&attributes));
    MUST(pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT));
    MUST(pthread_mutex_init(&mutex, &attributes));
    MUST(pthread_mutex_init(&other, &attributes));
    cross(&other);
}

static void *hold_for_ever(void *unused)
{
    pthread_mutex_lock(&mutex);
    meet(&arrived, 2);
    return heartbeat(unused);
}

static void held_across_fork(void)
{
    start("holder", hold_for_ever, NULL);
    meet(&arrived, 2);
    if (fork() == 0) {
        pthread_mutex_lock(&mutex);
    }
    wait(NULL);
}

static sem_t work;
static int listeners;
static pthread_cond_t ready = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t start_line;

static void *await_work(void *unused)
{
    sem_wait(&work); // @sem-wait
    return unused;
}

static void *await_ready(void *unused)
{
    pthread_mutex_lock(&mutex);
    listeners++;
    for (;;) {
        pthread_cond_wait(&ready, &mutex); // @cond-wait
    }
    return unused;
}

static void *await_others(void *unused)
{
    pthread_barrier_wait(&start_line); // @barrier-wait
    return unused;
}

static pthread_t start_sleepers(void)
{
    MUST(sem_init(&work, 0, 0));
    MUST(pthread_barrier_init(&start_line, NULL, 2));
    start("worker", await_work, NULL);
    start("listener", await_ready, NULL);
    return start("runner", await_others, NULL);
}

static void all_blocked(void)
{
    finish(start_sleepers());
}

static void post_work(int signal)
{
    (void)signal;
    sem_post(&work);
}

static void until_interrupted(void)
{
    MUST(sem_init(&work, 0, 0));
    signal(SIGTERM, post_work);
    await_work(NULL);
}

static void all_blocked_without_main(void)
{
    start_sleepers();
    pthread_exit(NULL);
}

static void *await_ready_holding(void *lock)
{
    pthread_mutex_lock(lock);
    return await_ready(NULL);
}

/* So many sleepers are moved to the mutex's queue instead of being woken. */
static void behind_a_broadcast(void)
{
    static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER;
    start("beat", heartbeat, NULL);
    start("nester", await_ready_holding, &outer);
    for (int count = 1; count < 8; count++) {
        start("listener", await_ready, NULL);
    }
    for (pthread_mutex_lock(&mutex); listeners < 8; pthread_mutex_lock(&mutex)) {
        pthread_mutex_unlock(&mutex);
        sleep_ms(100);
    }
    pthread_cond_broadcast(&ready);
    pthread_mutex_lock(&outer);
}

/* Real-time sleepers are moved by other futex calls. Without that right, they are only woken. */
static void behind_an_inheriting_broadcast(void)
{
    pthread_mutexattr_t attributes;
    MUST(pthread_mutexattr_init(&attributes));
    MUST(pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT));
    MUST(pthread_mutex_init(&mutex, &attributes));
    pthread_setschedparam(pthread_self(), SCHED_FIFO, &(struct sched_param){.sched_priority = 1});
    behind_a_broadcast();
}

/* Holds far more locks than a thread's list has room for. */
static void under_thousands_of_locks(void)
{
    static pthread_mutex_t many[5000];
    for (size_t index = 0; index < sizeof many / sizeof *many; index++) {
        pthread_mutex_lock(&many[index]);
    }
    spinlock_and_mutex();
}

/* The file is in the working directory. */
static void record_lock_and_mutex(void)
{
    struct shared {
        pthread_mutex_t mutex;
        int arrived;
    } *shared = shared_memory(sizeof *shared);
    pthread_mutexattr_t attributes = shared_attributes();
    MUST(pthread_mutex_init(&shared->mutex, &attributes));
    struct flock range = {.l_type = F_WRLCK, .l_start = 10, .l_len = 5};
    int file = open("ledger", O_RDWR | O_CREAT, 0600);
    if (fork() == 0) {
        MUST(fcntl(file, F_SETLKW, &range)); // @range-holds
        meet(&shared->arrived, 2);
        pthread_mutex_lock(&shared->mutex);
    } else {
        pthread_mutex_lock(&shared->mutex);
        meet(&shared->arrived, 2);
        MUST(fcntl(file, F_SETLKW, &range)); // @range-waits
    }
    exit(1);
}

static struct {
    pthread_rwlock_t rwlock;
    pthread_cond_t condvar;
    pthread_barrier_t barrier;
} shareable;

static void *read_shareable(void *unused)
{
    pthread_rwlock_rdlock(&shareable.rwlock); // @shared-reads
    return unused;
}

static void *arrive_at_shareable(void *unused)
{
    pthread_barrier_wait(&shareable.barrier); // @shared-arrives
    return unused;
}

/* The objects are process-shared, and so glibc's unless a setting says otherwise. */
static void on_shared_objects(void)
{
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_rwlockattr_t for_rwlock;
    pthread_condattr_t for_condvar;
    pthread_barrierattr_t for_barrier;
    pthread_t thread;
    MUST(pthread_rwlockattr_init(&for_rwlock) || pthread_rwlockattr_setpshared(&for_rwlock, 1));
    MUST(pthread_condattr_init(&for_condvar) || pthread_condattr_setpshared(&for_condvar, 1));
    MUST(pthread_barrierattr_init(&for_barrier) || pthread_barrierattr_setpshared(&for_barrier, 1));
    MUST(pthread_rwlock_init(&shareable.rwlock, &for_rwlock));
    MUST(pthread_cond_init(&shareable.condvar, &for_condvar));
    MUST(pthread_barrier_init(&shareable.barrier, &for_barrier, 2));
    pthread_rwlock_wrlock(&shareable.rwlock); // @shared-writes
    MUST(pthread_create(&thread, NULL, read_shareable, NULL));
    MUST(pthread_create(&thread, NULL, arrive_at_shareable, NULL));
    pthread_mutex_lock(&mutex);
    for (;;) {
        pthread_cond_wait(&shareable.condvar, &mutex); // @shared-waits
    }
}

/* For a while it has no robust list, like a thread that has yet to run. */
static void *start_late(void *unused)
{
    void *list;
    size_t size;
    MUST(syscall(SYS_get_robust_list, 0, &list, &size) || syscall(SYS_set_robust_list, NULL, size));
    sleep_ms(600);
    MUST(syscall(SYS_set_robust_list, list, size));
    return await_ready(unused);
}

static void join_late_starter(void)
{
    finish(start("late", start_late, NULL));
}

PLAY(SCENARIO(join_late_starter), SCENARIO(on_shared_objects),
     SCENARIO(biased_upgrade), SCENARIO(biased_second_read),
     SCENARIO(rwlock_upgrade), SCENARIO(second_read_behind_writer), SCENARIO(spinlock_and_mutex),
     SCENARIO(once_and_mutex), SCENARIO(owner_gone), SCENARIO(owner_gone_in_busy_process),
     SCENARIO(relock), SCENARIO(held_across_fork), SCENARIO(all_blocked),
     SCENARIO(all_blocked_without_main), SCENARIO(under_thousands_of_locks),
     SCENARIO(record_lock_and_mutex), SCENARIO(relock_in_busy_process),
     SCENARIO(join_under_a_lock), SCENARIO(without_the_right_to_dump),
     SCENARIO(where_a_semaphore_was), SCENARIO(with_priority_inheritance),
     SCENARIO(behind_a_broadcast), SCENARIO(behind_an_inheriting_broadcast),
     SCENARIO(until_interrupted))
