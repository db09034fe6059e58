/* Damage behind a sound header. docs/internals/formats.md has the offsets. SEED varies the scribbles. */
#include "allocators.h"

enum {
    LOCK = 64, FIRST_WAITER = 112, WAITERS_USED = 128, STATE = 192,
    WAITERS = 384, PHASE = WAITERS + 48, NEXT_WAITER = WAITERS + 64,
    UNITS = STATE + 48, DEPTH = STATE + 64, IS_ABANDONED = STATE + 80, DUE = STATE + 96,
    PROCESS_SLOTS = WAITERS + 4096 * 128, VALUES = PROCESS_SLOTS + 1024 * 64, ADJUSTMENTS = VALUES + 64,
    LISTS = ADJUSTMENTS + 32768 * 32,
    TOTALS = VALUES, CLIENTS = TOTALS + 64, ACCOUNTS = CLIENTS + 64, NEXT_CLIENT = 64 + 2 * 24,
    SHUT_DOWN = 64, CALLS_USED = 68, SENDING_END = 128, RECEIVING_END = 256, CALLS = 384,
    SLOTS = CALLS + 1024 * 128,
    /* The highest id there can be, which no thread gets. */
    NO_THREAD = 1 << 22,
    /* Stands for the id of the thread that makes the call. */
    OWN_ID = 0x7777,
};

static char *file;
static size_t file_size;

static void map_file(const char *family)
{
    const char *path = formatted("/dev/shm/rsync.%s.%s", family, object_name("it") + 1);
    int descriptor = open(path, O_RDWR);
    CHECK_SYS(descriptor);
    if (file != NULL)
        CHECK_SYS(munmap(file, file_size));
    file_size = (size_t)lseek(descriptor, 0, SEEK_END);
    file = mmap(NULL, file_size, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
    CHECK(file != MAP_FAILED);
    CHECK_SYS(close(descriptor));
    CHECK_SYS(unlink(path));
}

static void poke(size_t offset, uint32_t value)
{
    STORE(*(uint32_t *)(file + offset), value == OWN_ID ? (uint32_t)gettid() : value);
}

static void *set(void)
{
    rsync_semset_t *set;
    CHECK_OK(rsync_semset_create(object_name("it"), 0600, 2, (unsigned[]){3, 0}, &set));
    map_file("semset");
    return set;
}

static void *set_with_undo(void)
{
    rsync_semset_t *it = set();
    CHECK_OK(rsync_semset_apply(it, OPS({0, UNDO, -1})));
    return it;
}

#define WAITABLE(name, kind, ...)                                                           \
    static void *name(void)                                                                 \
    {                                                                                       \
        rsync_waitable_t *it;                                                               \
        CHECK_OK(rsync_waitable_create_##kind(object_name("it"), 0600, __VA_ARGS__, &it));  \
        map_file("waitable");                                                               \
        return it;                                                                          \
    }

WAITABLE(mutex, mutex, 0)
WAITABLE(owned_mutex, mutex, OWNED)
WAITABLE(semaphore, semaphore, 1, 5)
WAITABLE(event, event, 0)
WAITABLE(timer, timer, 0)

static void *awaited_event(void)
{
    rsync_waitable_t *it = event();
    start_blocked(wait_for, it);
    return it;
}

static void *mutex_of_another(void)
{
    rsync_waitable_t *it = mutex();
    start_blocked(take_and_stay, it);
    return it;
}

static void *channel(void)
{
    rsync_channel_t *channel;
    CHECK_OK(rsync_channel_create(object_name("it"), 0600, 2, sizeof(int), &channel));
    map_file("channel");
    return channel;
}

static void *channel_with_message(void)
{
    rsync_channel_t *it = channel();
    CHECK_OK(send_seven(it));
    return it;
}

static struct client client;

/* Two clients hold a unit of each kind, and each could finish with the one that is left. */
static void *allocator(void)
{
    rsync_allocator_t *it;
    CHECK_OK(rsync_allocator_create(object_name("it"), 0600, EACH(3, 3), &it));
    map_file("banker");
    for (int i = 0; i < 2; i++) {
        client = JOIN(it, 2, 2);
        CHECK_OK(TRY(client, 1, 1));
    }
    return it;
}

static void *awaited_allocator(void)
{
    static const unsigned units[] = {2, 2};
    static struct request request = {.units = units, .kinds = 2};
    request.client = JOIN(allocator(), 2, 2);
    start_request(&request);
    return request.client.allocator;
}

static int request(void *allocator)
{
    return rsync_allocator_request(allocator, client.id, EACH(1, 1));
}

static int get(void *set)
{
    return rsync_semset_get(set, 0, &(unsigned){0});
}

static int get_all(void *set)
{
    return rsync_semset_getall(set, (unsigned[2]){0}, 2);
}

static int subtract(void *set)
{
    return rsync_semset_tryapply(set, OPS({0, 0, -1}));
}

static int receive(void *channel)
{
    return -receive_number(channel);
}

static int call(void *channel)
{
    return -call_with_seven(channel);
}

static const struct {
    const char *name;
    void *(*create)(void);
    size_t offset;
    uint32_t value;
    int (*call)(void *);
} faults[] = {
    {"value", set, VALUES, 32768, get},
    {"second_value", set, VALUES + 16, UINT32_MAX, get_all},
    {"value_in_a_list", set, VALUES, 32768, subtract},
    {"removed", set, STATE, 2, get},
    {"adjustment_limit", set, STATE + 16, 1, get},
    {"adjustments_used", set, STATE + 32, UINT32_MAX, get},
    {"processes_used", set, STATE + 36, 1025, get},
    {"lists_used", set, STATE + 40, 4097, get},
    {"amount", set_with_undo, ADJUSTMENTS, 40000, get},
    {"adjusted_semaphore", set_with_undo, ADJUSTMENTS + 24, 2, get},
    {"lock_of_impossible_thread", set, LOCK, UINT32_MAX, get},
    {"lock_of_absent_thread", set, LOCK, NO_THREAD, get},
    {"lock_of_absent_thread_tried", semaphore, LOCK, NO_THREAD, try_for},
    {"lock_of_caller", event, LOCK, OWN_ID, set_event},
    {"first_waiter", event, FIRST_WAITER, 1, try_for},
    {"waiters_used", event, WAITERS_USED, 4097, try_for},
    {"cycle_of_waiters", awaited_event, NEXT_WAITER, 1, set_event},
    {"phase", awaited_event, PHASE, 9, set_event},
    {"absent_waiter_ahead", awaited_event, WAITERS, NO_THREAD, wait_for},
    {"vacant_place_held", event, WAITERS, NO_THREAD, wait_for},
    {"free_mutex_of_impossible_thread", mutex, STATE, 0x12345678, try_for},
    {"free_mutex_of_absent_thread", mutex, STATE, NO_THREAD, try_for},
    {"free_mutex_of_first_process", mutex, STATE, 1, try_for},
    {"free_mutex_of_caller", mutex, STATE, OWN_ID, unlock_waitable},
    {"mutex_of_absent_thread", mutex_of_another, STATE, NO_THREAD, wait_for},
    {"mutex_wrongly_of_caller", mutex_of_another, STATE, OWN_ID, unlock_waitable},
    {"mutex_free_twice", mutex, UNITS, 2, try_for},
    {"mutex_free_and_owned", mutex_of_another, UNITS, 1, try_for},
    {"mutex_nowhere", mutex, UNITS, 0, wait_for},
    {"abandoned", mutex, IS_ABANDONED, 2, try_for},
    {"count", semaphore, UNITS, 6, try_for},
    {"owned_event", event, DEPTH, 1, try_for},
    {"armed_event", event, DUE, 1, try_for},
    {"timer_units", timer, UNITS, 2, try_for},
    {"shut_down", channel, SHUT_DOWN, 2, send_seven},
    {"calls_used", channel, CALLS_USED, 1025, call},
    {"caller", channel, CALLS, 0x12345678, call},
    {"sending_lock", channel, SENDING_END, NO_THREAD, send_seven},
    {"receiving_position", channel, RECEIVING_END + 40, 100, receive},
    {"hidden_message", channel_with_message, SLOTS, 0, receive},
    {"request", channel_with_message, SLOTS + 8, 0x12345678, receive},
    {"length", channel_with_message, SLOTS + 16, 5, receive},
    {"clients_used", allocator, STATE, 1025, request},
    {"client_processes_used", allocator, STATE + 4, 1025, request},
    {"joined", allocator, CLIENTS, 2, request},
    {"client_process", allocator, CLIENTS + 24, 0, request},
    {"held_above_maximum", allocator, ACCOUNTS, 3, request},
    {"maximum_above_total", allocator, ACCOUNTS + 16, 4, request},
    {"unsafe_state", allocator, TOTALS, 2, request},
    {"waiter_without_client", awaited_allocator, WAITERS + 80, 3, request},
    {"wanted_above_maximum", awaited_allocator, ACCOUNTS + 2 * NEXT_CLIENT + 20, 3, request},
    {"client_phase", awaited_allocator, PHASE, 3, request},
};

/* The limit is below the ten seconds for which a dying thread is waited for. */
TEST_EACH(is_reported, faults, time_limit(8))
{
    void *object = variant->create();
    poke(variant->offset, variant->value);
    CHECK_ERROR(variant->call(object), EBADMSG);
}

TEST(a_lock_held_by_a_thread_without_shared_memory)
{
    pid_t stranger = fork();
    CHECK_SYS(stranger);
    if (stranger == 0) {
        CHECK_SYS(setenv("LC_ALL", "C", 1));
        execlp("sleep", "sleep", "30", NULL);
        FAIL("cannot run sleep");
    }
    WAIT_UNTIL(runs_program(stranger, "sleep"));
    void *it = event();
    poke(LOCK, (uint32_t)stranger);
    CHECK_ERROR(set_event(it), EBADMSG);
}

TEST(more_units_held_than_there_are)
{
    void *it = allocator();
    poke(ACCOUNTS, 2);
    poke(ACCOUNTS + NEXT_CLIENT, 2);
    CHECK_ERROR(rsync_allocator_query(it, 0, NULL, NULL, NULL, 2), EBADMSG);
}

TEST(a_damaged_queued_list_is_not_applied)
{
    rsync_semset_t *it = set();
    struct task *waiter = START_WAITER(it, {1, 0, -1});
    poke(LISTS + 8, 0);
    CHECK_OK(rsync_semset_apply(it, OPS({1, 0, 1})));
    CHECK_ERROR(finish(waiter), EBADMSG);
    CHECK_EQ(value_of(it, 1), 1);
}

static void use_robust_list(void)
{
    rsync_waitable_t *other = new_mutex(OWNED);
    CHECK_OK(rsync_waitable_unlock(other));
    CHECK_OK(rsync_waitable_close(other));
}

TEST(the_links_of_an_owned_mutex_are_mended)
{
    void *it = owned_mutex();
    memset(file + STATE + 8, 0x48, 32);
    CHECK_OK(unlock_waitable(it));
    CHECK_OK(in_thread(try_for, it));
    use_robust_list();
}

TEST(links_that_cannot_be_mended_are_not_followed)
{
    new_mutex(OWNED);
    new_mutex(OWNED);
    void *it = owned_mutex();
    new_mutex(OWNED);
    memset(file + STATE + 24, 0x48, 16);
    CHECK_ERROR(unlock_waitable(it), EBADMSG);
    CHECK_OK(rsync_waitable_close(it));
    use_robust_list();
}

TEST(closing_a_mutex_that_forgot_its_owner_spares_that_thread)
{
    void *it = owned_mutex();
    poke(STATE, 0);
    CHECK_OK(rsync_waitable_close(it));
    use_robust_list();
}

static void answered(int error, int other)
{
    const int usual[] = {0, EBADMSG, EAGAIN, ETIMEDOUT, other};
    for (size_t i = 0; i < COUNT_OF(usual); i++)
        if (error == usual[i])
            return;
    FAIL("a call gave %s", strerror(error));
}

#define SOON CLOCK_MONOTONIC, (struct timespec[]){in_us(CLOCK_MONOTONIC, 100)}

static void use_set(void *it)
{
    unsigned values[2] = {0};
    answered(rsync_semset_getall(it, values, 2), EIDRM);
    CHECK(values[0] <= RSYNC_SEMSET_MAX_VALUE && values[1] <= RSYNC_SEMSET_MAX_VALUE);
    answered(rsync_semset_tryapply(it, OPS({0, UNDO, -1})), EIDRM);
    answered(rsync_semset_clockapply(it, OPS({1, 0, -9}), SOON), EIDRM);
    answered(rsync_semset_waiters(it, 1, values, NULL), EIDRM);
    answered(rsync_semset_set(it, 1, 2), EIDRM);
}

static void use_mutex(void *it)
{
    int error = rsync_waitable_trywait(it);
    /* Any depth is possible, the greatest too. */
    answered(error == EOVERFLOW ? 0 : error, EOWNERDEAD);
    answered(rsync_waitable_unlock(it), EPERM);
    answered(rsync_waitable_unlock(it), EPERM);
    answered(rsync_waitable_clockwait(it, SOON), EOWNERDEAD);
}

static void use_semaphore(void *it)
{
    unsigned earlier = 0;
    answered(rsync_waitable_clockwait(it, SOON), 0);
    answered(rsync_waitable_clockwait(it, SOON), 0);
    answered(rsync_waitable_release(it, 1, &earlier), EOVERFLOW);
    CHECK_LT(earlier, 5);
}

static void use_timer(void *it)
{
    static rsync_waitable_t *ready;
    ready = ready ? ready : new_event(MANUAL | SIGNALLED);
    answered(rsync_waitable_clockwaitall(OBJECTS(it, ready), NULL, SOON), 0);
    answered(rsync_waitable_arm(it, &(struct timespec){0}, &(struct timespec){1, 0}), 0);
    answered(rsync_waitable_trywait(it), 0);
}

static void use_channel(void *it)
{
    int number;
    size_t length = 0;
    answered(rsync_channel_tryreceive(it, &number, sizeof number, &length, NULL), EPIPE);
    CHECK_LE(length, sizeof number);
    answered(rsync_channel_clockcall(it, NULL, 0, NULL, 0, NULL, SOON), EPIPE);
    answered(rsync_channel_clockreceive(it, &number, sizeof number, NULL, NULL, SOON), EPIPE);
    answered(rsync_channel_trysend(it, &number, sizeof number), EPIPE);
}

static void use_allocator(void *it)
{
    unsigned totals[2] = {0}, available[2] = {0};
    struct client fresh = {it, 0};
    answered(rsync_allocator_query(it, 0, totals, available, NULL, 2), 0);
    CHECK(available[0] <= totals[0] && available[1] <= totals[1]);
    answered(rsync_allocator_join(it, EACH(3, 3), &fresh.id), ERANGE);
    answered(rsync_allocator_clockrequest(PARTS(fresh), EACH(2, 1), SOON), ESRCH);
    answered(LEAVE(fresh), ESRCH);
}

static int close_allocator(void *it)
{
    return rsync_allocator_close(it);
}

static int close_set(void *it)
{
    return rsync_semset_close(it);
}

static int close_waitable(void *it)
{
    return rsync_waitable_close(it);
}

static int close_channel(void *it)
{
    return rsync_channel_close(it);
}

static const struct subject {
    const char *name;
    void *(*create)(void);
    void (*use)(void *);
    int (*close)(void *);
    /* Starts of 128 bytes that are in use, up to the first 0. */
    size_t parts[8];
} subjects[] = {
    {"set", set_with_undo, use_set, close_set,
     {LOCK, STATE, WAITERS, PROCESS_SLOTS, VALUES, ADJUSTMENTS, LISTS}},
    {"mutex", owned_mutex, use_mutex, close_waitable, {LOCK, STATE, WAITERS}},
    {"semaphore", semaphore, use_semaphore, close_waitable, {LOCK, STATE, WAITERS}},
    {"timer", timer, use_timer, close_waitable, {LOCK, STATE, STATE + 64, WAITERS}},
    {"channel", channel_with_message, use_channel, close_channel,
     {SHUT_DOWN, RECEIVING_END, CALLS, SLOTS}},
    {"allocator", allocator, use_allocator, close_allocator,
     {LOCK, STATE, WAITERS, PROCESS_SLOTS, TOTALS, CLIENTS, CLIENTS + 128}},
};

static uint64_t seed;

/* No value is the id of another thread, which would pass for a holder that has been stopped. */
static uint32_t random_word(size_t offset)
{
    bool is_lock = offset == LOCK || offset == SENDING_END || offset == RECEIVING_END;
    const uint32_t words[] = {0, is_lock ? 0 : random_below(&seed, 5), OWN_ID, UINT32_MAX, 1u << 30,
                              random_below(&seed, UINT32_MAX) | 1 << 23};
    return words[random_below(&seed, COUNT_OF(words))];
}

static int scribble_and_use(void *pointer)
{
    const struct subject *subject = pointer;
    void *it = subject->create();
    uint32_t parts = 0;
    while (subject->parts[parts] != 0)
        parts++;
    subject->use(it);
    for (uint32_t words = 1u << random_below(&seed, 7); words > 0; words--) {
        size_t offset = subject->parts[random_below(&seed, parts)] + 4 * random_below(&seed, 32);
        poke(offset, random_word(offset));
    }
    subject->use(it);
    subject->use(it);
    CHECK_OK(subject->close(it));
    use_robust_list();
    return 0;
}

TEST_EACH(scribbles_get_prompt_and_possible_answers, subjects, time_limit(60))
{
    seed = setting_or("SEED", 1);
    for (int round = 0; round < 250; round++)
        in_thread(scribble_and_use, (void *)variant);
}
