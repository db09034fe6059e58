// A wait that times out has taken its time, on every clock, whether it ends early or not.
#include "../common.h"
#include <poll.h>
#include <sys/select.h>
#include <sys/time.h>

MUTEX(lock);

THREAD(wait_in_vain)
{
    clockid_t clock = INDEX ? CLOCK_MONOTONIC : CLOCK_REALTIME;
    pthread_condattr_t attributes;
    pthread_cond_t condvar;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, clock);
    pthread_cond_init(&condvar, &attributes);
    for (long ms = 20; ms < 100000000; ms *= 1000) {
        long long start = now_ms(clock);
        struct timespec deadline = in_ms(clock, ms);
        LOCK(lock);
        while (pthread_cond_timedwait(&condvar, &lock, &deadline) != ETIMEDOUT)
            ;
        UNLOCK(lock);
        assert(now_ms(clock) - start >= ms && now_ms(clock) - start < ms + 1000);
    }
    return NULL;
}

int main(void)
{
    START(2, wait_in_vain);
    time_t start = time(NULL);
    struct timeval minute = {60, 0}, end;
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 60000);
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &deadline, NULL);
    sleep(60);
    poll(NULL, 0, 60000);
    select(0, NULL, NULL, NULL, &minute);
    gettimeofday(&end, NULL);
    assert(end.tv_sec - start >= 240 && end.tv_sec - start < 243 && minute.tv_sec == 0);
    for (long long until = now_ms(CLOCK_MONOTONIC) + 2; now_ms(CLOCK_MONOTONIC) < until;)
        ;
    JOIN_ALL();
}
