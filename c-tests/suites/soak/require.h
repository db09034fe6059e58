/* Checks that take no lock, so that they work in the child of a threaded fork. */
#ifndef REQUIRE_H
#define REQUIRE_H

#include <stdint.h>
#include <stdio.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

#define REQUIRE(condition) ((condition) ? (void)0 : broken(__FILE__, __LINE__, #condition, 0))
#define EXPECT(call, expected)                                         \
    do {                                                               \
        long got_ = (call);                                            \
        if (got_ != (expected))                                        \
            broken(__FILE__, __LINE__, #call " == " #expected, got_);  \
    } while (0)
#define OK(call) EXPECT(call, 0)

__attribute__((noreturn, cold)) static inline void broken(const char *file, int line,
                                                          const char *condition, long got)
{
    char text[512];
    int length = snprintf(text, sizeof text, "%s:%d: broken invariant: %.300s (got %ld)\n", file, line,
                          condition, got);
    _exit(write(STDERR_FILENO, text, length) == length ? 1 : 2);
}

static inline void *new_memory(size_t size, int sharing)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
    REQUIRE(memory != MAP_FAILED);
    return memory;
}

static inline uint64_t clock_ns(clockid_t clock)
{
    struct timespec time;
    OK(clock_gettime(clock, &time));
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

#endif
