// C11's threads.
#include "../common.h"
#include <threads.h>

static mtx_t lock;
static cnd_t changed;
static once_flag once = ONCE_FLAG_INIT;
static int arrived, initialised;

static void initialise(void)
{
    initialised++;
}

static int arrive(__attribute__((unused)) void *argument)
{
    call_once(&once, initialise);
    if (mtx_trylock(&lock) == thrd_busy)
        mtx_lock(&lock);
    arrived++;
    cnd_broadcast(&changed);
    while (arrived < 2)
        cnd_wait(&changed, &lock);
    mtx_unlock(&lock);
    thrd_sleep(&(struct timespec){.tv_sec = 100}, NULL);
    return -5;
}

int main(void)
{
    int result;
    mtx_init(&lock, mtx_timed);
    cnd_init(&changed);
    for (; started_count < 2; started_count++)
        assert(thrd_create(&started[started_count], arrive, NULL) == thrd_success);
    for (int i = 0; i < 2; i++)
        assert(thrd_join(started[i], &result) == thrd_success && result == -5);
    struct timespec deadline = in_ms(CLOCK_REALTIME, 100000);
    assert(mtx_timedlock(&lock, &deadline) == thrd_success);
    assert(cnd_timedwait(&changed, &lock, &deadline) == thrd_timedout && initialised == 1);
}
