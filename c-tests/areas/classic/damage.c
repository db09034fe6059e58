/* Damage behind the valid tag of a lock or a monitor. docs/internals/formats.md has the offsets. SEED
 * varies the scribbles. */
#include "test.h"
#include <rsync.h>

enum { GENERATION = 12, PARTIES = 16, IS_SHARED = 20, WORDS = 24, ROW = 32, SECOND_ROW = 1056,
       NOTES = 2080, PHASES = 3104 };
enum { OWNER = 4, DISCIPLINE = 8, ENTRY = 16, ENTRY_KIND = 32, SHARING = 56, READY = 64,
       CONDITION = 80, FREE_SLOTS = 336, SLOTS = 352, SLOT_SIZE = 72,
       /* The slot that the first waiter gets. */
       SLOT_NUMBER = 128, SLOT = SLOTS + (SLOT_NUMBER - 1) * SLOT_SIZE };

static uint64_t seed;

static void poke(void *object, size_t offset, uint32_t value)
{
    STORE(*(uint32_t *)((char *)object + offset), value);
}

static uint32_t random_word(void)
{
    const uint32_t words[] = {0, random_below(&seed, 4), random_below(&seed, 300), UINT32_MAX,
                              random_below(&seed, UINT32_MAX)};
    return words[random_below(&seed, COUNT_OF(words))];
}

static void answered(int error)
{
    const int usual[] = {0, EBADMSG, EINVAL, EBUSY, EPERM, EDEADLK, EAGAIN, ETIMEDOUT};
    for (size_t i = 0; i < COUNT_OF(usual); i++)
        if (error == usual[i])
            return;
    FAIL("a call gave %s", strerror(error));
}

#define SOON CLOCK_MONOTONIC, (struct timespec[]){in_us(CLOCK_MONOTONIC, 50)}

static rsync_lock_t lock;

static const struct {
    const char *name;
    int algorithm;
    size_t offset;
    uint32_t value;
} lock_faults[] = {
    {"dekker_parties", RSYNC_LOCK_DEKKER, PARTIES, 3},
    {"dekker_flag", RSYNC_LOCK_DEKKER, ROW + 4, 9},
    {"peterson_flag_of_nobody", RSYNC_LOCK_PETERSON, ROW + 4, 1},
    {"filter_level", RSYNC_LOCK_FILTER, ROW + 4, 2},
    {"filter_parties", RSYNC_LOCK_FILTER, PARTIES, 257},
    {"bakery_choosing", RSYNC_LOCK_BAKERY, SECOND_ROW + 4, 2},
    {"bakery_ticket_of_nobody", RSYNC_LOCK_BAKERY, ROW + 4, 77},
    {"test_and_set_word", RSYNC_LOCK_TEST_AND_SET, WORDS, 2},
    {"swap_held_by_nobody", RSYNC_LOCK_SWAP, WORDS, 1},
    {"compare_and_swap_sharing", RSYNC_LOCK_COMPARE_AND_SWAP, IS_SHARED, 2},
    {"bounded_word", RSYNC_LOCK_BOUNDED_TEST_AND_SET, WORDS, UINT32_MAX},
    {"ticket_out_of_reach", RSYNC_LOCK_TICKET, WORDS, 1000},
    {"fcfs_phase", RSYNC_LOCK_FCFS, PHASES, 4},
    {"reset_by_nobody", RSYNC_LOCK_FCFS, GENERATION, 1},
};

TEST_EACH(a_lock_reports, lock_faults, time_limit(10))
{
    CHECK_OK(rsync_lock_init(&lock, PTHREAD_PROCESS_PRIVATE, variant->algorithm, 2));
    poke(&lock, variant->offset, variant->value);
    CHECK_ERROR(rsync_lock_acquire(&lock, 0), EBADMSG);
}

TEST(a_filter_lock_ignores_a_note_of_no_level)
{
    CHECK_OK(rsync_lock_init(&lock, PTHREAD_PROCESS_SHARED, RSYNC_LOCK_FILTER, 3));
    poke(&lock, NOTES + 4, 1000);
    CHECK_OK(rsync_lock_tryacquire(&lock, 0));
    CHECK_OK(rsync_lock_release(&lock, 0));
}

TEST(scribbled_locks_answer)
{
    const size_t parts[] = {OWNER, PARTIES, ROW, SECOND_ROW, NOTES, PHASES};
    seed = setting_or("SEED", 1);
    for (int round = 0; round < 2000; round++) {
        int algorithm = 1 + round % RSYNC_LOCK_FCFS;
        unsigned parties = algorithm <= RSYNC_LOCK_PETERSON ? 2 : 4;
        int sharing = random_below(&seed, 2) ? PTHREAD_PROCESS_SHARED : PTHREAD_PROCESS_PRIVATE;
        CHECK_OK(rsync_lock_init(&lock, sharing, algorithm, parties));
        if (random_below(&seed, 2))
            CHECK_OK(rsync_lock_acquire(&lock, 0));
        for (uint32_t words = 1 + random_below(&seed, 4); words > 0; words--) {
            size_t part = parts[random_below(&seed, COUNT_OF(parts))];
            poke(&lock, part + 4 * random_below(&seed, 4), random_word());
        }
        unsigned party = random_below(&seed, 4);
        answered(rsync_lock_tryacquire(&lock, party));
        answered(rsync_lock_release(&lock, 0));
        answered(rsync_lock_release(&lock, party));
        answered(rsync_lock_clockacquire(&lock, 1, SOON));
    }
}

static int acquire_as_second(void *)
{
    int error = rsync_lock_acquire(&lock, 1);
    return error ? error : rsync_lock_release(&lock, 1);
}

TEST(the_number_of_parties_grows_under_a_waiter)
{
    for (int algorithm = RSYNC_LOCK_FILTER; algorithm <= RSYNC_LOCK_FCFS; algorithm++) {
        CHECK_OK(rsync_lock_init(&lock, PTHREAD_PROCESS_PRIVATE, algorithm, 2));
        CHECK_OK(rsync_lock_acquire(&lock, 0));
        struct task *waiter = blocked(start_thread(acquire_as_second, NULL));
        poke(&lock, PARTIES, 9);
        CHECK_OK(rsync_lock_release(&lock, 0));
        CHECK_OK(finish(waiter));
    }
}

static rsync_monitor_t *monitor;

static void set_up(int discipline)
{
    monitor = monitor ? monitor : SHARED(rsync_monitor_t);
    CHECK_OK(rsync_monitor_init(monitor, PTHREAD_PROCESS_SHARED, discipline));
}

static int await_signal(void *)
{
    CHECK_OK(rsync_monitor_enter(monitor));
    int error = rsync_monitor_wait(monitor, 0, 0);
    /* A damaged slot must not stay on the thread's robust list. */
    pthread_mutexattr_t robust;
    pthread_mutex_t mutex;
    CHECK_OK(pthread_mutexattr_init(&robust));
    CHECK_OK(pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST));
    CHECK_OK(pthread_mutex_init(&mutex, &robust));
    CHECK_SYS(munmap(monitor, sizeof *monitor));
    CHECK_OK(pthread_mutex_lock(&mutex));
    CHECK_OK(pthread_mutex_unlock(&mutex));
    return error;
}

static int use_monitor(void)
{
    unsigned count;
    int error = rsync_monitor_enter(monitor);
    error = error ? error : rsync_monitor_waiters(monitor, 0, &count);
    error = error ? error : rsync_monitor_broadcast(monitor, 0);
    return error ? error : rsync_monitor_leave(monitor);
}

static const struct {
    const char *name;
    size_t offset;
    uint32_t value;
} monitor_faults[] = {
    {"owner", OWNER, UINT32_MAX},
    {"discipline", DISCIPLINE, 3},
    {"entry", ENTRY, 7},
    {"entry_kind", ENTRY_KIND, 16},
    {"not_shared", SHARING, 0},
    {"sharing", SHARING, 2},
    {"ready_list", READY, 130},
    {"condition_list", CONDITION, UINT32_MAX},
    {"free_slot_in_a_list", CONDITION, 1},
    {"free_slots", FREE_SLOTS, 1000},
    {"cycle", SLOT + 24, SLOT_NUMBER},
    {"called_but_not_chosen", SLOT, 4 | 8},
    {"no_liveness_lock", SLOT + 32, 0},
    {"impossible_liveness_lock", SLOT + 32, 0x12345678},
    {"liveness_lock_kind", SLOT + 48, 0},
};

TEST_EACH(a_monitor_tells_everyone_of, monitor_faults, time_limit(10))
{
    set_up(RSYNC_MONITOR_HOARE);
    struct task *waiter = blocked(start_process(await_signal, NULL));
    poke(monitor, variant->offset, variant->value);
    CHECK_ERROR(use_monitor(), EBADMSG);
    CHECK_ERROR(finish(waiter), EBADMSG);
    CHECK_ERROR(rsync_monitor_tryenter(monitor), EBADMSG);
}

static int enter(void *)
{
    return rsync_monitor_enter(monitor);
}

TEST(threads_waiting_to_enter_are_told, time_limit(10))
{
    set_up(RSYNC_MONITOR_MESA);
    CHECK_OK(rsync_monitor_enter(monitor));
    struct task *entrants[2];
    for (int i = 0; i < 2; i++)
        entrants[i] = blocked(start_process(enter, NULL));
    poke(monitor, READY, 130);
    CHECK_ERROR(rsync_monitor_leave(monitor), EBADMSG);
    for (int i = 0; i < 2; i++)
        CHECK_ERROR(finish(entrants[i]), EBADMSG);
}

TEST(a_waiter_survives_damage_to_its_robust_links)
{
    set_up(RSYNC_MONITOR_MESA);
    struct task *waiter = blocked(start_process(await_signal, NULL));
    memset((char *)monitor + SLOT + 56, 0x48, 16);
    CHECK_OK(use_monitor());
    CHECK_OK(finish(waiter));
}

TEST(scribbled_monitors_answer)
{
    const size_t parts[] = {OWNER, ENTRY + 16, READY, FREE_SLOTS - 16, SLOT, SLOT + 32, SLOT + 64};
    seed = setting_or("SEED", 1);
    for (int round = 0; round < 2000; round++) {
        set_up(1 + round % 2);
        if (random_below(&seed, 2))
            CHECK_OK(rsync_monitor_enter(monitor));
        for (uint32_t words = 1 + random_below(&seed, 4); words > 0; words--) {
            size_t part = parts[random_below(&seed, COUNT_OF(parts))];
            poke(monitor, part + 4 * random_below(&seed, 8), random_word());
        }
        unsigned count = 0;
        answered(rsync_monitor_tryenter(monitor));
        answered(rsync_monitor_waiters(monitor, 0, &count));
        CHECK_LE(count, RSYNC_MONITOR_MAX_SHARED_WAITERS);
        answered(rsync_monitor_clockwait(monitor, 0, 0, SOON));
        answered(rsync_monitor_signal(monitor, 0));
        answered(rsync_monitor_leave(monitor));
        answered(rsync_monitor_destroy(monitor));
    }
}
