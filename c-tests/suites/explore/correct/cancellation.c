// Threads are cancelled in each kind of wait, in a spin, and not while they forbid it.
#include "../common.h"

static sem_t never;
static int ends[2];
static _Atomic int cleaned, is_spinning, has_finished;

static void clean(__attribute__((unused)) void *argument)
{
    cleaned++;
}

THREAD(wait_for_ever)
{
    char byte;
    pthread_cleanup_push(clean, NULL);
    switch (INDEX) {
    case 0:
        sem_wait(&never);
        break;
    case 1:
        assert(read(ends[0], &byte, 1) == 2);
        break;
    case 2:
        pause();
        break;
    case 3:
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
        sleep(10);
        has_finished = 1;
        pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, NULL);
        for (;;)
            sleep(1);
    default:
        pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL);
        for (is_spinning = 1; is_spinning;)
            ;
    }
    pthread_cleanup_pop(0);
    abort();
}

int main(void)
{
    sem_init(&never, 0, 0);
    assert(pipe(ends) == 0);
    START(5, wait_for_ever);
    for (int i = 0; i < 5; i++) {
        void *result;
        pthread_cancel(started[i]);
        pthread_join(started[i], &result);
        assert(result == PTHREAD_CANCELED);
    }
    assert(cleaned == 5 && has_finished);
}
