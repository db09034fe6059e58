// The result of a timed wait is ignored.
// Ends: signal
#include "../common.h"

static sem_t answered;
static volatile int answer;

THREAD(serve)
{
    answer = 42;
    sem_post(&answered);
    return NULL;
}

int main(void)
{
    sem_init(&answered, 0, 0);
    START(1, serve);
    struct timespec deadline = in_ms(CLOCK_REALTIME, 100);
    if (sem_timedwait(&answered, &deadline) == 0 || !FIXED)
        assert(answer == 42);
    JOIN_ALL();
}
