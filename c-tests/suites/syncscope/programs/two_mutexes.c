/* Two threads take two mutexes in opposite orders. An argument names the first thread. */
#include "common.h"

static pthread_mutex_t config_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t log_lock = PTHREAD_MUTEX_INITIALIZER;
static int arrived;

static void *reload(void *unused)
{
    pthread_mutex_lock(&config_lock); // @reload-holds
    meet(&arrived, 2);
    pthread_mutex_lock(&log_lock); // @reload-waits
    return unused;
}

static void *rotate(void *unused)
{
    pthread_mutex_lock(&log_lock); // @rotate-holds
    meet(&arrived, 2);
    pthread_mutex_lock(&config_lock); // @rotate-waits
    return unused;
}

int main(int argc, char **argv)
{
    printf("%d\n", getpid());
    fflush(stdout);
    start(argc > 1 ? argv[1] : "reloader", reload, NULL);
    start("rotator", rotate, NULL);
    heartbeat(NULL);
}
