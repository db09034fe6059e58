/* Time and deadlines. */
#ifndef CLOCKS_H
#define CLOCKS_H

enum { NS_PER_US = 1000, NS_PER_MS = 1000000, NS_PER_SECOND = 1000000000 };

/* The monotonic clock. */
int64_t now_ns(void);
int64_t ms_since(int64_t start_ns);

/* Absolute deadlines; a negative distance gives one in the past. */
struct timespec in_us(clockid_t clock, int64_t microseconds);
struct timespec in_ms(clockid_t clock, int64_t milliseconds);
bool has_passed(clockid_t clock, struct timespec deadline);

/* Signals do not shorten these, and they are no cancellation points. */
void sleep_us(int64_t microseconds);
void sleep_ms(int64_t milliseconds);
void spin_us(int64_t microseconds);

#endif
