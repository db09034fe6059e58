// Rwlocks, spinlocks, barriers, once, and named and unnamed semaphores.
#include "../common.h"
#include <fcntl.h>

static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_spinlock_t spinlock;
static pthread_barrier_t barrier;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static sem_t unnamed, *named;
static volatile int pair[2], spun, initialised, leaders, posted;

static void initialise(void)
{
    initialised++;
    sched_yield();
    initialised++;
}

THREAD(use_all)
{
    pthread_once(&once, initialise);
    assert(initialised == 2);

    struct timespec deadline = in_ms(CLOCK_REALTIME, 5);
    if (pthread_rwlock_trywrlock(&rwlock) && pthread_rwlock_timedwrlock(&rwlock, &deadline))
        pthread_rwlock_wrlock(&rwlock);
    assert(pthread_rwlock_rdlock(&rwlock) == EDEADLK);
    pair[0]++;
    pair[1]++;
    pthread_rwlock_unlock(&rwlock);
    pthread_rwlock_rdlock(&rwlock);
    assert(pair[0] == pair[1]);
    pthread_rwlock_unlock(&rwlock);

    for (int round = 1; round <= 2; round++) {
        if (pthread_spin_trylock(&spinlock))
            pthread_spin_lock(&spinlock);
        spun++;
        pthread_spin_unlock(&spinlock);
        if (pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD)
            leaders++;
        assert(spun >= 3 * round);
    }

    if (sem_trywait(named))
        assert(errno == EAGAIN && sem_wait(named) == 0);
    posted++;
    sem_post(named);
    sem_post(&unnamed);
    return NULL;
}

int main(void)
{
    char name[64];
    sprintf(name, "/syncscope-explore-test-%d", getpid());
    named = sem_open(name, O_CREAT | O_EXCL, 0600, 1);
    sem_unlink(name);
    sem_init(&unnamed, 0, 0);
    pthread_spin_init(&spinlock, 0);
    pthread_barrier_init(&barrier, NULL, 3);
    START(3, use_all);
    for (int i = 0; i < 3; i++)
        sem_wait(&unnamed);
    assert(posted == 3 && leaders == 2 && spun == 6);
}
