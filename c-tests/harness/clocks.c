#include "test.h"

#include <sys/syscall.h>

static int64_t read_ns(clockid_t clock)
{
    struct timespec now;
    CHECK_SYS(clock_gettime(clock, &now));
    return now.tv_sec * NS_PER_SECOND + now.tv_nsec;
}

int64_t now_ns(void)
{
    return read_ns(CLOCK_MONOTONIC);
}

int64_t ms_since(int64_t start_ns)
{
    return (now_ns() - start_ns) / NS_PER_MS;
}

struct timespec in_us(clockid_t clock, int64_t microseconds)
{
    int64_t then = read_ns(clock) + microseconds * NS_PER_US;
    return (struct timespec){then / NS_PER_SECOND, then % NS_PER_SECOND};
}

struct timespec in_ms(clockid_t clock, int64_t milliseconds)
{
    return in_us(clock, milliseconds * 1000);
}

bool has_passed(clockid_t clock, struct timespec deadline)
{
    return read_ns(clock) >= deadline.tv_sec * NS_PER_SECOND + deadline.tv_nsec;
}

void sleep_us(int64_t microseconds)
{
    int saved_errno = errno;
    struct timespec end = in_us(CLOCK_MONOTONIC, microseconds);
    while (syscall(SYS_clock_nanosleep, CLOCK_MONOTONIC, TIMER_ABSTIME, &end, NULL) != 0)
        CHECK_ERROR(errno, EINTR);
    errno = saved_errno;
}

void sleep_ms(int64_t milliseconds)
{
    sleep_us(milliseconds * 1000);
}

void spin_us(int64_t microseconds)
{
    int64_t end = now_ns() + microseconds * NS_PER_US;
    while (now_ns() < end)
        continue;
}
