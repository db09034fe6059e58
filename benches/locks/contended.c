/* Workers compete for one lock. An operation is one critical section. Each adds to a plain
 * counter, which ends short if two were ever inside together. */
#include "workload.h"

static inline void increment_slowly(const struct worker *self, volatile uint64_t *counter)
{
    uint64_t before = *counter;
    work_inside(self);
    *counter = before + 1;
}

#define EXCLUSIVE_PATTERN(name, families, object, acquire, release)       \
    static void name##_work(struct worker *self)                          \
    {                                                                     \
        struct objects *objects = &self->run->objects;                    \
        while (keep_going(self)) {                                        \
            WAIT(self, acquire(&objects->object));                        \
            increment_slowly(self, &objects->under_##object);             \
            OK(release(&objects->object));                                \
            count_operations(self, 1);                                    \
            work_outside(self);                                           \
        }                                                                 \
    }                                                                     \
    static void name##_check(struct run *run)                             \
    {                                                                     \
        REQUIRE(run->objects.under_##object == total_operations(run));    \
    }                                                                     \
    const struct pattern name = {.work = name##_work, .check = name##_check, .calls = families}

EXCLUSIVE_PATTERN(contended_mutex, MUTEX, mutex, pthread_mutex_lock, pthread_mutex_unlock);
EXCLUSIVE_PATTERN(contended_semaphore, SEMAPHORE, semaphore, sem_wait, sem_post);
EXCLUSIVE_PATTERN(contended_spinlock, SPINLOCK, spinlock, pthread_spin_lock, pthread_spin_unlock);

/* Random, so that the threads' writes do not fall into step. */
static bool is_write(uint64_t *random, uint64_t threshold)
{
    *random = *random * 6364136223846793005u + 1442695040888963407u;
    return (*random >> 32) < threshold;
}

static void read_and_write(struct worker *self)
{
    pthread_rwlock_t *rwlock = &self->run->objects.rwlock;
    volatile uint64_t *pair = self->run->objects.under_rwlock;
    uint64_t random = (uint64_t)self->index;
    uint64_t threshold = (uint64_t)(self->run->workload->writes * UINT32_MAX);
    while (keep_going(self)) {
        if (is_write(&random, threshold)) {
            WAIT(self, pthread_rwlock_wrlock(rwlock));
            pair[0]++;
            increment_slowly(self, &pair[1]);
            self->tally++;
        } else {
            WAIT(self, pthread_rwlock_rdlock(rwlock));
            uint64_t second = pair[1];
            work_inside(self);
            REQUIRE(pair[0] == second);
        }
        OK(pthread_rwlock_unlock(rwlock));
        count_operations(self, 1);
        work_outside(self);
    }
}

static void check_writes(struct run *run)
{
    REQUIRE(run->objects.under_rwlock[1] == total_tally(run));
}

const struct pattern contended_rwlock = {.work = read_and_write, .check = check_writes, .calls = RWLOCK};
