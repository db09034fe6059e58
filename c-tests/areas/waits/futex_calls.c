/* The library stands in front of `syscall`, to busy-wait before a futex wait. Nothing else may show. */
#include "test.h"

#include <linux/futex.h>
#include <sys/syscall.h>

static const struct named settings[] = {{"futex=on"}, {"spin=eager"}, {"futex=off"}};

static long futex(void *word, int operation, uint32_t value, const void *time, uint32_t queues)
{
    return syscall(SYS_futex, word, operation, value, time, NULL, queues);
}

static void *page(int protection)
{
    char *start = mmap(NULL, 8192, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK_SYS(mprotect(start, 4096, protection));
    return start;
}

/* The word has changed in each of these, which must not hide the error. */
TEST_EACH(errors_are_the_kernels, settings, with_options(variant->name))
{
    uint32_t words[2] = {1, 1};
    char *readable = page(PROT_READ);
    for (int i = 0; i < 100; i++) {
        CHECK_ERRNO(futex(words, FUTEX_WAIT_PRIVATE, 0, NULL, 0), EAGAIN);
        CHECK_ERRNO(futex(NULL, FUTEX_WAIT_PRIVATE, 0, NULL, 0), EFAULT);
        CHECK_ERRNO(futex(readable + 4096, FUTEX_WAIT_PRIVATE, 1, NULL, 0), EFAULT);
        CHECK_ERRNO(futex((void *)-4096L, FUTEX_WAIT, 1, NULL, 0), EFAULT);
        CHECK_ERRNO(futex(readable, FUTEX_WAIT, 1, NULL, 0), EFAULT);
        CHECK_ERRNO(futex((char *)words + 1, FUTEX_WAIT_PRIVATE, 0, NULL, 0), EINVAL);
        CHECK_ERRNO(futex(words, FUTEX_WAIT_PRIVATE, 0, readable + 4096, 0), EFAULT);
        CHECK_ERRNO(futex(words, FUTEX_WAIT_PRIVATE, 0, readable + 4088, 0), EFAULT);
        CHECK_ERRNO(futex(words, FUTEX_WAIT_PRIVATE, 0, &(struct timespec){0, -1}, 0), EINVAL);
        CHECK_ERRNO(futex(words, FUTEX_WAIT_PRIVATE, 0, &(struct timespec){-1, 0}, 0), EINVAL);
        CHECK_ERRNO(futex(words, FUTEX_WAIT_BITSET_PRIVATE, 0, NULL, 0), EINVAL);
        CHECK_ERRNO(futex(words, FUTEX_WAIT_PRIVATE | 1 << 20, 0, NULL, 0), ENOSYS);
    }
}

TEST_EACH(a_word_may_be_unmapped_between_waits, settings, with_options(variant->name))
{
    void *word = page(PROT_READ);
    CHECK_ERRNO(futex(word, FUTEX_WAIT_PRIVATE, 0, &(struct timespec){0, 1000}, 0), ETIMEDOUT);
    CHECK_SYS(munmap(word, 4096));
    CHECK_ERRNO(futex(word, FUTEX_WAIT_PRIVATE, 0, NULL, 0), EFAULT);
}

static void *doomed_word;

static int unmap_each_word(void *)
{
    for (;;) {
        void *word = __atomic_exchange_n(&doomed_word, NULL, __ATOMIC_SEQ_CST);
        if (word == NULL)
            continue;
        spin_us(1);
        CHECK_SYS(mprotect(word, 4096, PROT_NONE));
    }
    return 0;
}

/* The kernel never looks at a sleeper's word again. */
TEST_EACH(a_word_may_be_unmapped_during_a_wait, settings, with_options(variant->name))
{
    start_thread(unmap_each_word, NULL);
    for (int i = 0; i < 300; i++) {
        void *word = page(PROT_READ);
        STORE(doomed_word, word);
        CHECK_EQ(futex(word, FUTEX_WAIT_PRIVATE, 0, &(struct timespec){0, 200 * NS_PER_US}, 0), -1);
        CHECK(errno == ETIMEDOUT || errno == EFAULT);
    }
}

TEST_EACH(no_wait_ends_before_its_deadline, settings, with_options(variant->name))
{
    uint32_t word = 0;
    for (int microseconds = 0; microseconds < 300; microseconds += 3) {
        const struct timespec length = {0, microseconds * NS_PER_US};
        struct timespec given = length;
        struct timespec end = in_us(CLOCK_MONOTONIC, microseconds);
        CHECK_ERRNO(futex(&word, FUTEX_WAIT_PRIVATE, 0, &given, 0), ETIMEDOUT);
        CHECK(has_passed(CLOCK_MONOTONIC, end));
        CHECK_EQ(given.tv_nsec, length.tv_nsec);
        end = in_us(CLOCK_MONOTONIC, microseconds);
        CHECK_ERRNO(futex(&word, FUTEX_WAIT_BITSET, 0, &end, 1), ETIMEDOUT);
        CHECK(has_passed(CLOCK_MONOTONIC, end));
        end = in_us(CLOCK_REALTIME, microseconds);
        CHECK_ERRNO(futex(&word, FUTEX_WAIT_BITSET | FUTEX_CLOCK_REALTIME, 0, &end, 1), ETIMEDOUT);
        CHECK(has_passed(CLOCK_REALTIME, end));
    }
}

static int wait_in_second_queue(void *word)
{
    errno = EDOM;
    CHECK_EQ(futex(word, FUTEX_WAIT_BITSET_PRIVATE, 0, &(struct timespec){LONG_MAX, 0}, 2), 0);
    CHECK_EQ(errno, EDOM);
    CHECK_EQ(futex(word, FUTEX_WAIT_PRIVATE, 0, &(struct timespec){LONG_MAX, 999999999}, 0), 0);
    CHECK_EQ(errno, EDOM);
    return 0;
}

TEST_EACH(a_wake_needs_no_change_and_leaves_errno_alone, settings, with_options(variant->name))
{
    uint32_t word = 0;
    struct task *waiter = blocked(start_thread(wait_in_second_queue, &word));
    CHECK_EQ(futex(&word, FUTEX_WAKE_BITSET_PRIVATE, 1, NULL, 1), 0);
    CHECK_EQ(futex(&word, FUTEX_WAKE_BITSET_PRIVATE, 1, NULL, 2), 1);
    WAIT_UNTIL(futex(&word, FUTEX_WAKE_PRIVATE, 1, NULL, 0) == 1);
    CHECK_OK(finish(waiter));
}

enum { PLAYERS = 3, TURNS = 6000 };

static int take_turns(void *word)
{
    static int players;
    for (uint32_t own = ADD(players, 1) - 1; own < TURNS; own += PLAYERS) {
        for (uint32_t seen; (seen = LOAD(*(uint32_t *)word)) != own;)
            CHECK(futex(word, FUTEX_WAIT_PRIVATE, seen, NULL, 0) == 0 || errno == EAGAIN);
        ADD(*(uint32_t *)word, 1);
        CHECK_SYS(futex(word, FUTEX_WAKE_PRIVATE, INT_MAX, NULL, 0));
    }
    return 0;
}

TEST_EACH(no_change_is_missed, settings, with_options(variant->name))
{
    uint32_t word = 0;
    struct task *others[] = {start_thread(take_turns, &word), start_thread(take_turns, &word)};
    CHECK_OK(take_turns(&word) | finish(others[0]) | finish(others[1]));
    CHECK_EQ(word, TURNS);
}

TEST(other_calls_get_all_six_arguments)
{
    int file = memfd_create("two pages", 0);
    CHECK_EQ(pwrite(file, "x", 1, 4096), 1);
    const char *second = (char *)syscall(SYS_mmap, NULL, 1, PROT_READ, MAP_SHARED, file, 4096);
    CHECK_EQ(second[0], 'x');
    CHECK_ERRNO(syscall(-1), ENOSYS);
}

static void leave_from_new_stack(void)
{
    _exit(7);
}

/* The child returns through the top word of its own stack, so a frame in between would crash it. */
TEST(a_clone_returns_on_its_own_stack)
{
    void **top = (void **)((char *)shared_memory(65536) + 65536 - 16);
    *top = leave_from_new_stack;
    long child = syscall(SYS_clone, SIGCHLD, top, NULL, NULL, NULL);
    CHECK_EQ(wait_status(child), 7 << 8);
}
