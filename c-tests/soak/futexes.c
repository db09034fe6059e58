/* A lock that calls syscall(SYS_futex) itself, as those of Rust and GLib do. */
#include "soak.h"

#include <linux/futex.h>
#include <sys/syscall.h>

enum { FREE, HELD, CONTENDED };

static atomic_uint word;
static occupant inside;

static int futex_wait(atomic_uint *address, const struct timespec *deadline)
{
    long result = syscall(SYS_futex, address, FUTEX_WAIT_BITSET_PRIVATE, CONTENDED, deadline, NULL,
                          FUTEX_BITSET_MATCH_ANY);
    return result == 0 ? 0 : errno;
}

static void wait_once(struct slot *self)
{
    bool is_timed = below(&self->random, 8) == 0;
    struct timespec deadline = soon(self, CLOCK_MONOTONIC);
    int result = BLOCK(self, futex_wait, &word, is_timed ? &deadline : NULL);
    if (result != ETIMEDOUT) {
        REQUIRE(result == 0 || result == EAGAIN || result == EINTR);
        return;
    }
    REQUIRE(is_timed);
    REQUIRE(clock_ns(CLOCK_MONOTONIC) >= deadline.tv_sec * UINT64_C(1000000000) + deadline.tv_nsec);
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
