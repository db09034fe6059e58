/* A process makes one call while another sleeps on the object, and is killed after N instructions.
 * Either the call took effect and the sleeper wakes, or it did not and can be made again.
 *
 * N rises by STRIDE, which is 1 for a full sweep. */
#include "allocators.h"

#include <ucontext.h>

enum { TRAP_FLAG = 0x100, BREAKPOINT = 0xcc, LONGEST_CALL = 20000 };

/* Stepping is slow, so only the first victim steps all the way, and leaves this trace. The others
 * run to a breakpoint on the last instruction that was new, and step from there. */
static struct trace {
    long length;
    greg_t addresses[LONGEST_CALL];
} *trace;

static long instructions_left;
static int own_memory;
static off_t breakpoint;
static unsigned char displaced;

static void note_instruction(int, siginfo_t *, void *context)
{
    greg_t address = ((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
    CHECK_LT(trace->length, LONGEST_CALL);
    /* A string instruction traps once for each byte. */
    if (trace->length == 0 || trace->addresses[trace->length - 1] != address)
        trace->addresses[trace->length++] = address;
}

static void count_instruction(int, siginfo_t *, void *context)
{
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    if (!(registers[REG_EFL] & TRAP_FLAG)) {
        CHECK_SYS(pwrite(own_memory, &displaced, 1, breakpoint));
        registers[REG_RIP] = breakpoint;
        registers[REG_EFL] |= TRAP_FLAG;
    }
    /* Only now, since the breakpoint may have been in `kill`. */
    if (--instructions_left < 0)
        kill(getpid(), SIGKILL);
}

static bool is_repeat(long step)
{
    for (long earlier = 0; earlier < step; earlier++)
        if (trace->addresses[earlier] == trace->addresses[step])
            return true;
    return false;
}

static void arrange_death_after(long instructions)
{
    long step = instructions;
    while (is_repeat(step))
        step--;
    instructions_left = instructions - step;
    breakpoint = trace->addresses[step];
    CHECK_SYS(own_memory = open("/proc/self/mem", O_RDWR));
    CHECK_SYS(pread(own_memory, &displaced, 1, breakpoint));
    CHECK_SYS(pwrite(own_memory, &(unsigned char){BREAKPOINT}, 1, breakpoint));
}

/* The processor raises SIGTRAP after each instruction while the trap flag is set. */
static void set_trap_flag(long flag)
{
    __asm__ volatile("sub $128, %%rsp; pushfq; andq %1, (%%rsp); orq %0, (%%rsp); popfq; add $128, %%rsp"
                     :
                     : "r"(flag), "i"(~TRAP_FLAG)
                     : "cc", "memory");
}

struct scene {
    const char *name;
    void *(*create)(void);
    int (*sleep)(void *object);
    /* What the victim does before it is stepped, if anything. */
    int (*prepare)(void *object);
    int (*act)(void *object);
    /* Finishes the sleeper and closes the object. */
    void (*check)(void *object, struct task *sleeper);
};

/* The checks must not touch the object while a wake may be owed, or they would make up for a lost
 * one. So they wait for the sleeper to end or to be asleep again. */
static bool has_woken(struct task *sleeper)
{
    WAIT_UNTIL(is_finished(sleeper) || is_blocked(sleeper->id));
    return is_finished(sleeper);
}

static void *create_set(void)
{
    return NEW_SET(5, 0, 0);
}

static int sleep_on_set(void *set)
{
    return rsync_semset_apply(set, OPS({1, 0, -1}, {2, 0, 1}));
}

static int feed_set(void *set)
{
    return rsync_semset_apply(set, OPS({0, UNDO, -2}, {1, 0, 1}));
}

static void check_set(void *set, struct task *sleeper)
{
    has_woken(sleeper);
    if (value_of(set, 2) == 0)
        CHECK_OK(rsync_semset_apply(set, OPS({1, 0, 1})));
    CHECK_OK(finish(sleeper));
    CHECK(value_of(set, 0) == 5 && value_of(set, 1) == 0 && value_of(set, 2) == 1);
    CHECK_OK(rsync_semset_close(set));
}

static void *create_mutex(void)
{
    return new_mutex(0);
}

static int take_and_unlock(void *mutex)
{
    int error = rsync_waitable_wait(mutex);
    return error == 0 || error == EOWNERDEAD ? rsync_waitable_unlock(mutex) : error;
}

static void check_mutex(void *mutex, struct task *sleeper)
{
    CHECK_OK(finish(sleeper));
    CHECK_OK(rsync_waitable_trywait(mutex));
    CHECK_OK(rsync_waitable_unlock(mutex));
    CHECK_OK(rsync_waitable_close(mutex));
}

static void *create_trio(void)
{
    static rsync_waitable_t *objects[3];
    static struct group trio = {objects, 3};
    objects[0] = new_semaphore(1, 1);
    objects[1] = new_mutex(0);
    objects[2] = new_event(SIGNALLED);
    return &trio;
}

/* The victim took all three or none. */
static void check_trio(void *trio, struct task *no_sleeper)
{
    (void)no_sleeper;
    rsync_waitable_t **objects = ((struct group *)trio)->objects;
    unsigned left = drain(objects[0]);
    CHECK_LE(left, 1);
    CHECK_EQ(drain(objects[2]), left);
    CHECK_ERROR(rsync_waitable_trywait(objects[1]), left ? 0 : EOWNERDEAD);
    CHECK_OK(rsync_waitable_unlock(objects[1]));
    for (int i = 0; i < 3; i++)
        CHECK_OK(rsync_waitable_close(objects[i]));
}

static void *create_semaphore(void)
{
    return new_semaphore(0, 9);
}

static int release_three(void *semaphore)
{
    return rsync_waitable_release(semaphore, 3, NULL);
}

static void check_semaphore(void *semaphore, struct task *sleeper)
{
    has_woken(sleeper);
    unsigned left = drain(semaphore);
    CHECK(left == 0 || left == 2);
    if (left == 0)
        CHECK_OK(rsync_waitable_release(semaphore, 1, NULL));
    CHECK_OK(finish(sleeper));
    CHECK_EQ(drain(semaphore), 0);
    CHECK_OK(rsync_waitable_close(semaphore));
}

static void check_channel_works(void *channel)
{
    for (int number = 0; number < 2; number++) {
        CHECK_OK(rsync_channel_trysend(channel, &number, sizeof number));
        CHECK_EQ(receive_number(channel), number);
    }
    CHECK_OK(rsync_channel_close(channel));
}

static void check_send(void *channel, struct task *sleeper)
{
    bool was_sent = has_woken(sleeper);
    CHECK(is_empty(channel));
    if (!was_sent)
        CHECK_OK(send_seven(channel));
    CHECK_EQ(finish(sleeper), 7);
    check_channel_works(channel);
}

static int answer(void *channel)
{
    return reply_with(channel, receive_request(channel), 8);
}

static void check_answer(void *channel, struct task *sleeper)
{
    int number;
    rsync_request_t request;
    has_woken(sleeper);
    if (rsync_channel_tryreceive(channel, &number, sizeof number, NULL, &request) == 0)
        CHECK_OK(reply_with(channel, request, 8));
    int result = finish(sleeper);
    CHECK(result == 8 || result == -EOWNERDEAD);
    check_channel_works(channel);
}

static void check_receive(void *channel, struct task *sleeper)
{
    if (!has_woken(sleeper))
        CHECK_EQ(receive_number(channel), 0);
    CHECK_OK(finish(sleeper));
    CHECK_EQ(receive_number(channel), 7);
    check_channel_works(channel);
}

static void check_shutdown(void *channel, struct task *sleeper)
{
    if (rsync_channel_trysend(channel, NULL, 0) != EPIPE)
        CHECK_OK(answer(channel));
    int result = finish(sleeper);
    CHECK(result == 8 || result == -EPIPE);
    CHECK_OK(rsync_channel_close(channel));
}

static struct client sleeper_client, victim_client;

static void *create_allocator(void)
{
    sleeper_client = JOIN(NEW_ALLOCATOR(3, 3), 2, 3);
    return sleeper_client.allocator;
}

static int sleep_on_allocator(void *allocator)
{
    return rsync_allocator_request(allocator, sleeper_client.id, EACH(2, 3));
}

static int take_units(void *allocator)
{
    victim_client = JOIN(allocator, 2, 2);
    return TRY(victim_client, 2, 2);
}

static int release_units(void *allocator)
{
    return rsync_allocator_release(allocator, victim_client.id, EACH(1, 2));
}

static int join_and_take(void *allocator)
{
    return join_and_request(NEWCOMER(allocator, 1, 1));
}

/* In the place of a dead client, which held more than this one's maximum. */
static int succeed_the_dead(void *allocator)
{
    return join_and_request(NEWCOMER(allocator, 0, 1));
}

static int leave_a_dead_client(void *allocator)
{
    return take_units(allocator) || in_process(join_and_take, allocator);
}

/* Whatever the victim did, its units come back and the sleeper gets its own exactly once. */
static void check_allocator(void *allocator, struct task *sleeper)
{
    /* The sleeper would look for itself, but only after a nap. */
    CHECK_OK(rsync_allocator_query(allocator, 0, NULL, NULL, NULL, 2));
    CHECK_OK(sleeper ? finish(sleeper) : TRY(sleeper_client, 2, 3));
    CHECK(HOLDS(sleeper_client, 2, 3) && HAS_AVAILABLE(allocator, 1, 0));
    CHECK_OK(rsync_allocator_close(allocator));
}

static const struct scene scenes[] = {
    {"apply", create_set, sleep_on_set, NULL, feed_set, check_set},
    {"unlock", create_mutex, take_and_unlock, wait_for, unlock_waitable, check_mutex},
    {"wait_for_all", create_trio, NULL, NULL, wait_for_all, check_trio},
    {"release", create_semaphore, wait_for, NULL, release_three, check_semaphore},
    {"send", new_number_channel, receive_number, NULL, send_seven, check_send},
    {"receive", new_full_channel, send_seven, NULL, receive_number, check_receive},
    {"receive_and_reply", new_number_channel, call_with_seven, NULL, answer, check_answer},
    {"shutdown", new_number_channel, call_with_seven, NULL, shut_channel_down, check_shutdown},
    {"release_units", create_allocator, sleep_on_allocator, take_units, release_units,
     check_allocator},
    {"join_and_request", create_allocator, NULL, leave_a_dead_client, succeed_the_dead,
     check_allocator},
};

enum { TRACING = -1 };

static rsync_semset_t *warm_up;

/* Says whether the victim was killed. */
static bool play(const struct scene *scene, long instructions)
{
    void *object = scene->create();
    struct sigaction on_trap = {
        .sa_sigaction = instructions == TRACING ? note_instruction : count_instruction,
        .sa_flags = SA_SIGINFO,
    };
    CHECK_SYS(sigaction(SIGTRAP, &on_trap, NULL));
    pid_t victim = fork();
    CHECK_SYS(victim);
    if (victim == 0) {
        /* The first call in a process reads /proc, which is not worth stepping through. */
        CHECK_OK(rsync_semset_apply(warm_up, OPS({0, UNDO, 1}, {0, UNDO, -1})));
        CHECK_OK(scene->prepare ? scene->prepare(object) : 0);
        raise(SIGSTOP);
        if (instructions != TRACING)
            arrange_death_after(instructions);
        set_trap_flag(instructions == TRACING ? TRAP_FLAG : 0);
        int error = scene->act(object);
        set_trap_flag(0);
        _exit(error);
    }
    int status;
    CHECK_SYS(waitpid(victim, &status, WUNTRACED));
    struct task *sleeper = scene->sleep ? blocked(start_thread(scene->sleep, object)) : NULL;
    CHECK_SYS(kill(victim, SIGCONT));
    CHECK_SYS(waitpid(victim, &status, 0));
    CHECK(status == 0 || (WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL));
    scene->check(object, sleeper);
    return status != 0;
}

TEST_EACH(killed_in, scenes, time_limit(600), with_options("spin=off"))
{
    long stride = setting_or("STRIDE", 7);
    long kills = 0;
    CHECK_GE(stride, 1);
    trace = SHARED(struct trace);
    warm_up = NEW_SET(0);
    CHECK(!play(variant, TRACING));
    for (long instructions = 0; instructions < trace->length; instructions += stride)
        kills += play(variant, instructions);
    printf("%ld instructions, %ld kills\n", trace->length, kills);
    CHECK_GE(trace->length, 100);
    /* A victim escapes if a race with the sleeper takes it along another path. */
    CHECK_GE(kills, trace->length / stride / 2);
}
