// Pollers outlast a long sleep, and one that does work between its sleeps keeps doing it.
#include "../common.h"

static volatile int is_over;
static sem_t ticks;

THREAD(poll_often)
{
    while (!is_over)
        usleep(10);
    return NULL;
}

THREAD(tick)
{
    while (!is_over) {
        sem_post(&ticks);
        sleep(1);
    }
    return NULL;
}

int main(void)
{
    sem_init(&ticks, 0, 0);
    START(2, poll_often);
    START(1, tick);
    sleep(60);
    is_over = 1;
    JOIN_ALL();
    int count;
    sem_getvalue(&ticks, &count);
    assert(count >= 58);
}
