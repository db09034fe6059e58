/* Which system calls a lock path makes, as a seccomp filter sees them, and what a process may forbid. */
#include "../rwlock/rwlock.h"
#include "filters.h"
#include "primitives.h"

#include <linux/futex.h>

__attribute__((constructor)) static void hide_filters_by_default(void)
{
    filter_route = UNSEEN;
}

/* Each level also allows those before it. */
enum level { NOTHING, AS_GLIBC, ASKING, YIELDING, ROBUST_AND_PRIORITY };

static const struct {
    int number;
    enum level level;
} permissions[] = {
    {SYS_exit, NOTHING},
    {SYS_exit_group, NOTHING},
    {SYS_futex, AS_GLIBC},
    {SYS_clock_gettime, ASKING},
    {SYS_sched_getparam, ASKING},
    {SYS_sched_getscheduler, ASKING},
    {SYS_sched_yield, YIELDING},
    {SYS_sched_get_priority_max, ROBUST_AND_PRIORITY},
    {SYS_sched_get_priority_min, ROBUST_AND_PRIORITY},
    {SYS_get_robust_list, ROBUST_AND_PRIORITY},
    {SYS_sched_setparam, ROBUST_AND_PRIORITY},
    {SYS_sched_setscheduler, ROBUST_AND_PRIORITY},
};

enum { NO_CALL = -1 };
static int *forbidden_call;

static void record_and_exit(int, siginfo_t *details, void *)
{
    STORE(*forbidden_call, details->si_syscall);
    _exit(0);
}

#define UNLESS_EQUAL_SKIP(value, count) (struct sock_filter) BPF_JUMP(BPF_JMP | BPF_JEQ, value, 0, count)
#define RETURN(verdict) (struct sock_filter) BPF_STMT(BPF_RET, verdict)

/* Binds the calling thread for the rest of its life. */
static void confine_with(enum level level, long flags)
{
    static const int not_glibcs[] = {FUTEX_CMP_REQUEUE, FUTEX_WAKE_BITSET};
    struct sock_filter code[2 * COUNT_OF(permissions) + 2 * COUNT_OF(not_glibcs) + 6];
    unsigned short length = 0;
    if (level == AS_GLIBC) {
        code[length++] = LOAD_FIELD(nr);
        code[length++] = UNLESS_EQUAL_SKIP(SYS_futex, 2 + 2 * COUNT_OF(not_glibcs));
        code[length++] = LOAD_FIELD(args[1]);
        code[length++] = (struct sock_filter)BPF_STMT(BPF_ALU | BPF_AND, FUTEX_CMD_MASK);
        for (size_t i = 0; i < COUNT_OF(not_glibcs); i++) {
            code[length++] = UNLESS_EQUAL_SKIP(not_glibcs[i], 1);
            code[length++] = RETURN(SECCOMP_RET_TRAP);
        }
    }
    code[length++] = LOAD_FIELD(nr);
    for (size_t i = 0; i < COUNT_OF(permissions); i++) {
        if (permissions[i].level > level)
            continue;
        code[length++] = UNLESS_EQUAL_SKIP(permissions[i].number, 1);
        code[length++] = RETURN(SECCOMP_RET_ALLOW);
    }
    code[length++] = RETURN(SECCOMP_RET_TRAP);
    install_filter(&(struct sock_fprog){length, code}, flags);
}

static void confine(enum level level)
{
    confine_with(level, 0);
}

/* Runs `body` in a child; gives the number of the call that its filter trapped. */
static int trapped_call(int (*body)(void *), const void *argument)
{
    forbidden_call = SHARED(int);
    *forbidden_call = NO_CALL;
    struct sigaction action = {.sa_sigaction = record_and_exit, .sa_flags = SA_SIGINFO};
    CHECK_SYS(sigaction(SIGSYS, &action, NULL));
    CHECK_OK(in_process(body, (void *)argument));
    return *forbidden_call;
}

static int ask_for_parent(void *)
{
    confine(ROBUST_AND_PRIORITY);
    return getppid();
}

TEST(the_filter_traps)
{
    CHECK_EQ(trapped_call(ask_for_parent, NULL), SYS_getppid);
}

static int use_alone(void *pointer)
{
    const struct primitive *primitive = pointer;
    struct object *object = new_object(primitive);
    if (primitive->family == BARRIER)
        init_barrier(&object->barrier, primitive->shared, 1);
    /* A thread's first call may have to learn who the thread is. */
    CHECK_OK(pass_through(object));
    confine(NOTHING);
    for (int i = 0; i < 1000; i++) {
        for (enum form form = BLOCKING; has_form(primitive, form); form++) {
            CHECK_OK(acquire_by(object, form, (struct timespec){LONG_MAX, 0}));
            CHECK_OK(release(object));
        }
        CHECK_OK(try_to_pass(object));
        if (primitive->family == CONDVAR)
            CHECK_OK(pthread_cond_signal(&object->condvar));
    }
    return destroy(object);
}

TEST_EACH(none_when_uncontended, primitives, only_if(!has_ceiling(variant)),
          glibc_differs(variant->family == BARRIER ? "calls futex in every round" : NULL,
                        "they are 202 and -1"))
{
    CHECK_EQ(trapped_call(use_alone, variant), NO_CALL);
}

static int use_after_contention(void *primitive)
{
    struct object *object = new_obstructed(primitive);
    struct task *waiter = start_thread(pass_through, object);
    wait_until_waiting(object, waiter);
    let_through(object, waiter);
    /* A sleeper may leave a hint behind, which costs the next release one wake-up. */
    CHECK_OK(pass_through(object));
    confine(NOTHING);
    for (int i = 0; i < 1000; i++)
        CHECK_OK(pass_through(object));
    return 0;
}

TEST_EACH(none_once_contention_is_over, primitives,
          only_if(is_lock(variant) && !has_ceiling(variant)))
{
    CHECK_EQ(trapped_call(use_after_contention, variant), NO_CALL);
}

static enum level contended_level;

static int wait_confined(void *object)
{
    const struct primitive *primitive = primitive_of(object);
    /* glibc allocates on a thread's first use of a ceiling. */
    if (has_ceiling(primitive))
        CHECK_OK(pass_through(new_object(primitive)));
    confine(contended_level);
    for (enum form form = TIMED; has_form(primitive, form); form++) {
        struct timespec soon = in_ms(clock_of(primitive, form), 2);
        if (acquire_by(object, form, soon) == 0)
            CHECK_OK(release(object));
    }
    CHECK_OK(pass_through(object));
    for (int i = 0; i < 200 && is_lock(primitive); i++) {
        CHECK_OK(acquire(object));
        spin_us(5);
        CHECK_OK(release(object));
    }
    /* Leaves out glibc's own end-of-thread calls. */
    return (int)syscall(SYS_exit, 0);
}

static int contend(void *pointer)
{
    const struct primitive *primitive = pointer;
    struct object *object = new_object(primitive);
    struct task *waiters[3];
    int count = primitive->family == BARRIER ? 1 : 3;
    obstruct(object);
    start_all(waiters, count, AS_THREADS, wait_confined, object);
    sleep_ms(10);
    for (int i = 0; i < count; i++)
        wait_until_waiting(object, waiters[i]);
    clear_obstruction(object);
    for (int i = 0; i < count; i++)
        finish(waiters[i]);
    return 0;
}

TEST_EACH(only_the_listed_ones_when_contended, primitives)
{
    bool is_special = variant->robust || variant->protocol != PTHREAD_PRIO_NONE;
    contended_level = is_special ? ROBUST_AND_PRIORITY : YIELDING;
    CHECK_EQ(trapped_call(contend, variant), NO_CALL);
}

/* A ceiling changes priorities, in glibc too. */
TEST_EACH(spin_off_makes_only_glibcs, primitives, with_options("spin=off"),
          only_if(!has_ceiling(variant)))
{
    contended_level = AS_GLIBC;
    CHECK_EQ(trapped_call(contend, variant), NO_CALL);
}

TEST_EACH(a_filter_may_allow_only_glibcs, primitives, only_if(!has_ceiling(variant)))
{
    contended_level = AS_GLIBC;
    for (filter_route = BY_PRCTL; filter_route <= BY_INSTRUCTION_AFTER_PRCTL; filter_route++)
        CHECK_EQ(trapped_call(contend, variant), NO_CALL);
}

enum { PLAYERS = 6 };

/* Every kind of wait, a broadcast to a crowd and the program's own futex calls among them. */
static struct game {
    pthread_mutex_t mutex;
    pthread_cond_t next_round;
    pthread_rwlock_t rwlock;
    pthread_barrier_t barrier;
    sem_t semaphore;
    int arrivals;
} game = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, PTHREAD_RWLOCK_INITIALIZER,
          .arrivals = 0};

static void play_round(int round)
{
    CHECK_OK(pthread_mutex_lock(&game.mutex));
    if (ADD(game.arrivals, 1) == round * PLAYERS)
        CHECK_OK(pthread_cond_broadcast(&game.next_round));
    while (game.arrivals < round * PLAYERS)
        CHECK_OK(pthread_cond_timedwait(&game.next_round, &game.mutex, &(struct timespec){INT_MAX, 0}));
    CHECK_OK(pthread_mutex_unlock(&game.mutex));
    CHECK_OK(pthread_rwlock_wrlock(&game.rwlock));
    CHECK_SYS(sem_wait(&game.semaphore));
    CHECK_ERRNO(syscall(SYS_futex, &round, FUTEX_WAIT_PRIVATE, round, &(struct timespec){0, 1}), ETIMEDOUT);
    CHECK_OK(pthread_rwlock_unlock(&game.rwlock));
    CHECK_SYS(sem_post(&game.semaphore));
    pthread_barrier_wait(&game.barrier);
}

static void *play(void *unused)
{
    for (int round = 1;; round++)
        play_round(round);
    return unused;
}

static void start_game(void)
{
    pthread_t player;
    CHECK_OK(pthread_barrier_init(&game.barrier, NULL, PLAYERS));
    CHECK_SYS(sem_init(&game.semaphore, 0, 1));
    for (int i = 1; i < PLAYERS; i++)
        CHECK_OK(pthread_create(&player, NULL, play, NULL));
}

static int confine_all_in_mid_game(void *)
{
    start_game();
    for (int round = 1; round <= 40; round++) {
        if (round == 20)
            confine_with(AS_GLIBC, SECCOMP_FILTER_FLAG_TSYNC);
        play_round(round);
    }
    return 0;
}

TEST(a_filter_may_come_while_other_threads_wait)
{
    filter_route = BY_SYSCALL;
    for (int i = 0; i < 10; i++)
        CHECK_EQ(trapped_call(confine_all_in_mid_game, NULL), NO_CALL);
}

static int confine_at_once(void *)
{
    filter_route = UNSEEN;
    answer_calls(SYS_futex, SECCOMP_RET_TRAP);
    CHECK_SYS(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    return 0;
}

/* The players are often in the middle of a call that a filter might forbid. */
TEST(a_child_does_not_wait_for_threads_that_it_lacks)
{
    start_game();
    for (int round = 1; round <= 200; round++) {
        play_round(round);
        CHECK_EQ(trapped_call(confine_at_once, NULL), NO_CALL);
    }
}

static int play_without_the_counter(void *by_syscall)
{
    if (by_syscall != NULL)
        CHECK_SYS(syscall(SYS_prctl, PR_SET_TSC, PR_TSC_SIGSEGV, 0, 0, 0));
    else
        CHECK_SYS(prctl(PR_SET_TSC, PR_TSC_SIGSEGV, 0, 0, 0));
    start_game();
    for (int round = 1; round <= 100; round++)
        play_round(round);
    return 0;
}

TEST(the_time_stamp_counter_may_be_off)
{
    CHECK_OK(in_process(play_without_the_counter, NULL));
    CHECK_OK(in_process(play_without_the_counter, "by syscall"));
}

static int rwlock_users;

static int use_biased_rwlock(void *is_filtered)
{
    if (is_filtered != NULL)
        confine(AS_GLIBC);
    else
        CHECK_SYS(prctl(PR_SET_TSC, PR_TSC_SIGSEGV, 0, 0, 0));
    for (int round = 0; round < 200; round++) {
        CHECK_OK(read_often(&game.rwlock));
        CHECK_OK(write_once(&game.rwlock));
    }
    ADD(rwlock_users, -1);
    return (int)syscall(SYS_exit, 0);
}

/* Each user's first write finds a reader in a slot, and has to sleep until it leaves. */
static int revoke_a_bias(void *is_filtered)
{
    struct task *users[PLAYERS];
    make_biased(&game.rwlock);
    CHECK_OK(pthread_rwlock_rdlock(&game.rwlock));
    rwlock_users = PLAYERS;
    for (int i = 0; i < PLAYERS; i++)
        wait_until_blocked(users[i] = start_thread(use_biased_rwlock, is_filtered));
    CHECK_OK(pthread_rwlock_unlock(&game.rwlock));
    for (int i = 0; i < PLAYERS; i++)
        finish(users[i]);
    CHECK_EQ(rwlock_users, 0);
    return try_to_write(&game.rwlock);
}

TEST(a_biased_rwlock_needs_only_glibcs_calls)
{
    filter_route = BY_PRCTL;
    CHECK_EQ(trapped_call(revoke_a_bias, "filtered"), NO_CALL);
}

TEST(a_biased_rwlock_needs_no_time_stamp_counter)
{
    CHECK_OK(in_process(revoke_a_bias, NULL));
}

static void *post_slowly(void *semaphore)
{
    for (;;) {
        spin_us(40);
        CHECK_SYS(sem_post(semaphore));
    }
    return NULL;
}

static int wait_under_a_deadline(void *)
{
    const struct {
        uint32_t size, policy;
        uint64_t flags;
        int32_t nice;
        uint32_t priority;
        uint64_t runtime, deadline, period;
    } attributes = {sizeof attributes, SCHED_DEADLINE, 0, 0, 0, 4 * NS_PER_MS, 10 * NS_PER_MS,
                    10 * NS_PER_MS};
    pthread_t poster;
    CHECK_SYS(sem_init(&game.semaphore, 0, 0));
    CHECK_OK(pthread_create(&poster, NULL, post_slowly, &game.semaphore));
    for (int i = 0; i < 2000; i++) {
        /* It changes in mid-stream, when the thread has learnt to yield. */
        if (i == 500 && syscall(SYS_sched_setattr, 0, &attributes, 0) != 0)
            skip_case("needs the right to SCHED_DEADLINE");
        if (i == 500)
            confine(ASKING);
        CHECK_SYS(sem_wait(&game.semaphore));
    }
    return 0;
}

TEST(a_deadline_thread_never_yields, with_options("spin=eager"))
{
    CHECK_EQ(trapped_call(wait_under_a_deadline, NULL), NO_CALL);
}
