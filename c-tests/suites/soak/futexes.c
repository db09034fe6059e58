/* A lock that calls syscall(SYS_futex) itself, as those of Rust and GLib do. */
#include "soak.h"

#include <linux/futex.h>
#include <sys/syscall.h>

enum { FREE, HELD, CONTENDED };

static atomic_uint word;
static occupant inside;

static int futex_wait(atomic_uint *address, int operation, const struct timespec *timeout)
{
    long result = syscall(SYS_futex, address, operation, CONTENDED, timeout, NULL, FUTEX_BITSET_MATCH_ANY);
    return result == 0 ? 0 : errno;
}

static void wait_once(struct slot *self)
{
    bool is_timed = one_in(self, 8);
    bool is_relative = one_in(self, 2);
    uint64_t length = draw(self, 512u << draw(self, 10));
    uint64_t deadline = clock_ns(CLOCK_MONOTONIC) + length;
    uint64_t ns = is_relative ? length : deadline;
    struct timespec timeout = {(time_t)(ns / 1000000000), (long)(ns % 1000000000)};
    int operation = is_relative ? FUTEX_WAIT_PRIVATE : FUTEX_WAIT_BITSET_PRIVATE;
    int result = BLOCK(self, futex_wait, &word, operation, is_timed ? &timeout : NULL);
    if (result != ETIMEDOUT) {
        REQUIRE(result == 0 || result == EAGAIN || result == EINTR);
        return;
    }
    REQUIRE(is_timed);
    REQUIRE(clock_ns(CLOCK_MONOTONIC) >= deadline);
    self->timeouts++;
}

void use_futex(struct slot *self)
{
    if (!atomic_compare_exchange_strong(&word, &(unsigned){FREE}, HELD)) {
        while (atomic_exchange(&word, CONTENDED) != FREE)
            wait_once(self);
    }
    occupy(self, &inside);
    if (atomic_exchange(&word, FREE) == CONTENDED)
        REQUIRE(syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, 1) >= 0);
}
