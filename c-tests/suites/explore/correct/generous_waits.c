// A second's sleep orders two threads, and watchdogs guard work that is quick.
#include "../common.h"

static volatile int result, is_done;
static volatile struct {
    int step;
} progress;

THREAD(compute)
{
    // Only memory shows that this loop gets anywhere.
    for (progress.step = 0; progress.step < 20000 && !is_done; progress.step++)
        ;
    result = 42;
    return NULL;
}

THREAD(watchdog)
{
    sleep(5);
    abort();
}

int main(void)
{
    pthread_t dog;
    alarm(5);
    pthread_create(&dog, NULL, watchdog, NULL);
    START(1, compute);
    sleep(1);
    assert(result == 42);
    START(1, compute);
    struct timespec deadline = in_ms(CLOCK_REALTIME, 2000);
    assert(pthread_timedjoin_np(started[1], NULL, &deadline) == 0);
}
