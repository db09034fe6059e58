/* Mistakes that glibc tolerates, and that working programs therefore contain. */
#include "objects.h"

TEST(unlocking_a_free_default_mutex)
{
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    for (int round = 0; round < 2; round++) {
        CHECK_OK(pthread_mutex_unlock(&mutex));
        CHECK_OK(pthread_mutex_lock(&mutex));
        CHECK_ERROR(in_thread(trylock_and_unlock, &mutex), EBUSY);
        CHECK_OK(pthread_mutex_unlock(&mutex));
    }
}

TEST(unlocking_a_free_spinlock)
{
    pthread_spinlock_t spinlock;
    CHECK_OK(pthread_spin_init(&spinlock, PTHREAD_PROCESS_PRIVATE));
    CHECK_OK(pthread_spin_unlock(&spinlock));
    CHECK_OK(pthread_spin_trylock(&spinlock));
    CHECK_ERROR(pthread_spin_trylock(&spinlock), EBUSY);
}

TEST(closing_an_unnamed_semaphore)
{
    sem_t *semaphore = SHARED(sem_t);
    CHECK_SYS(sem_init(semaphore, 1, 1));
    CHECK_ERRNO(sem_close(semaphore), EINVAL);
    CHECK_SYS(sem_wait(semaphore));
    CHECK_ERRNO(sem_trywait(semaphore), EAGAIN);
}
