/* Activities that take a lock, by a blocking, a try or a timed call, and check that it excludes. */
#include "soak.h"

#include <fcntl.h>

/* Out of 16 attempts, those with a higher number block. */
enum { TRY, TIMED, CLOCKED, ATTEMPT_KINDS = 16 };

static mtx_t c11_mutex;
static occupant in_c11_mutex;
static int record_files[MAX_WORKERS];
static occupant in_record[2];

struct objects *some_objects(struct slot *self)
{
    return in_child_process || one_in(self, 4) ? shared_objects : &private_objects;
}

void occupy(struct slot *self, occupant *place)
{
    REQUIRE(*place == NULL);
    *place = self;
    maybe_delay(self);
    REQUIRE(*place == self);
    *place = NULL;
}

static bool gave_up(struct slot *self, unsigned attempt, int result)
{
    bool timed_out = (attempt == TIMED || attempt == CLOCKED) && result == ETIMEDOUT;
    self->timeouts += timed_out;
    return timed_out || (attempt == TRY && result == EBUSY);
}

/* Without EOWNERDEAD, a killed owner's mark stays, and the next entrant reports it. */
void recover_if_owner_died(struct slot *self, struct guarded_mutex *guard, int result)
{
    if (result != EOWNERDEAD) {
        OK(result);
        return;
    }
    REQUIRE(board->mix.weights[KILLS] > 0);
    self->dead_owners++;
    guard->inside = NULL;
    OK(pthread_mutex_consistent(&guard->mutex));
}

void lock_guard(struct slot *self, struct guarded_mutex *guard)
{
    recover_if_owner_died(self, guard, BLOCK(self, pthread_mutex_lock, &guard->mutex));
}

static bool attempt_mutex(struct slot *self, struct guarded_mutex *guard)
{
    unsigned attempt = draw(self, ATTEMPT_KINDS);
    struct timespec deadline;
    int result;
    if (attempt == TRY) {
        result = pthread_mutex_trylock(&guard->mutex);
    } else if (attempt == TIMED) {
        deadline = soon(self, CLOCK_REALTIME);
        result = BLOCK(self, pthread_mutex_timedlock, &guard->mutex, &deadline);
    } else if (attempt == CLOCKED) {
        deadline = soon(self, CLOCK_MONOTONIC);
        result = BLOCK(self, pthread_mutex_clocklock, &guard->mutex, CLOCK_MONOTONIC, &deadline);
    } else {
        result = BLOCK(self, pthread_mutex_lock, &guard->mutex);
    }
    if (gave_up(self, attempt, result))
        return false;
    recover_if_owner_died(self, guard, result);
    return true;
}

/* Sometimes goes on to the next mutex while holding this one. The order is fixed, so no deadlock. */
static void use_from(struct slot *self, struct guarded_mutex *guard, struct guarded_mutex *end)
{
    if (!attempt_mutex(self, guard))
        return;
    unsigned extra = draw(self, 16);
    if (extra == 0 && guard->type == PTHREAD_MUTEX_RECURSIVE) {
        OK(BLOCK(self, pthread_mutex_lock, &guard->mutex));
        OK(pthread_mutex_unlock(&guard->mutex));
    } else if (extra == 0 && guard->type == PTHREAD_MUTEX_ERRORCHECK) {
        EXPECT(BLOCK(self, pthread_mutex_lock, &guard->mutex), EDEADLK);
    } else if (extra == 1 && guard + 1 < end) {
        use_from(self, guard + 1, end);
    }
    occupy(self, &guard->inside);
    OK(pthread_mutex_unlock(&guard->mutex));
}

void use_mutexes(struct slot *self)
{
    struct objects *objects = some_objects(self);
    use_from(self, PICK(self, objects->mutexes), objects->mutexes + COUNT(objects->mutexes));
}

void use_robust_mutex(struct slot *self)
{
    struct objects *objects = draw(self, 2) ? shared_objects : some_objects(self);
    use_from(self, PICK(self, objects->robust_mutexes),
             objects->robust_mutexes + COUNT(objects->robust_mutexes));
}

static int attempt_rwlock(struct slot *self, pthread_rwlock_t *rwlock, unsigned attempt, bool writing)
{
    if (attempt == TRY)
        return writing ? pthread_rwlock_trywrlock(rwlock) : pthread_rwlock_tryrdlock(rwlock);
    if (attempt == TIMED) {
        struct timespec deadline = soon(self, CLOCK_REALTIME);
        return writing ? BLOCK(self, pthread_rwlock_timedwrlock, rwlock, &deadline)
                       : BLOCK(self, pthread_rwlock_timedrdlock, rwlock, &deadline);
    }
    if (attempt == CLOCKED) {
        struct timespec deadline = soon(self, CLOCK_MONOTONIC);
        return writing ? BLOCK(self, pthread_rwlock_clockwrlock, rwlock, CLOCK_MONOTONIC, &deadline)
                       : BLOCK(self, pthread_rwlock_clockrdlock, rwlock, CLOCK_MONOTONIC, &deadline);
    }
    return writing ? BLOCK(self, pthread_rwlock_wrlock, rwlock)
                   : BLOCK(self, pthread_rwlock_rdlock, rwlock);
}

static void unlock_abandoned(struct guarded_rwlock *guard)
{
    int count = guard->abandoned;
    while (count > 0 && !atomic_compare_exchange_weak(&guard->abandoned, &count, count - 1))
        continue;
    if (count > 0)
        OK(pthread_rwlock_unlock(&guard->rwlock));
}

void use_rwlock(struct slot *self)
{
    struct objects *objects = some_objects(self);
    struct guarded_rwlock *guard = PICK(self, objects->rwlocks);
    unlock_abandoned(guard);
    unsigned attempt = draw(self, ATTEMPT_KINDS);
    bool writing = one_in(self, board->mix.write_one_in);
    int result = attempt_rwlock(self, &guard->rwlock, attempt, writing);
    if (gave_up(self, attempt, result))
        return;
    OK(result);
    if (writing) {
        REQUIRE(guard->writer == NULL);
        guard->version++;
        /* Stays until a reader that was suspended on its way in may have come back. */
        if (board->mix.preempts && board->mix.write_one_in > 4 && one_in(self, 4)) {
            guard->writer = self;
            pause_us(1);
            guard->writer = NULL;
        }
        occupy(self, &guard->writer);
    } else {
        uint64_t version = guard->version;
        REQUIRE(guard->writer == NULL);
        maybe_delay(self);
        /* Only the default kind lets a reader lock again while a writer waits. */
        if (guard == &objects->rwlocks[0] && one_in(self, 64)) {
            OK(BLOCK(self, pthread_rwlock_rdlock, &guard->rwlock));
            OK(pthread_rwlock_unlock(&guard->rwlock));
        }
        REQUIRE(guard->version == version && guard->writer == NULL);
        if (one_in(self, 32)) {
            guard->abandoned++;
            maybe_delay(self);
            unlock_abandoned(guard);
            return;
        }
    }
    OK(pthread_rwlock_unlock(&guard->rwlock));
}

void use_spinlock(struct slot *self)
{
    struct objects *objects = some_objects(self);
    unsigned attempt = draw(self, ATTEMPT_KINDS);
    int result = attempt == TRY ? pthread_spin_trylock(&objects->spinlock)
                                : BLOCK(self, pthread_spin_lock, &objects->spinlock);
    if (attempt == TRY && result == EBUSY)
        return;
    OK(result);
    occupy(self, &objects->in_spinlock);
    OK(pthread_spin_unlock(&objects->spinlock));
}

void use_c11_mutex(struct slot *self)
{
    unsigned attempt = draw(self, ATTEMPT_KINDS);
    int result;
    if (attempt == TRY) {
        result = mtx_trylock(&c11_mutex);
    } else if (attempt == TIMED) {
        struct timespec deadline = soon(self, CLOCK_REALTIME);
        result = BLOCK(self, mtx_timedlock, &c11_mutex, &deadline);
    } else {
        result = BLOCK(self, mtx_lock, &c11_mutex);
    }
    if (gave_up(self, attempt, result == thrd_busy ? EBUSY : result == thrd_timedout ? ETIMEDOUT : 0))
        return;
    EXPECT(result, thrd_success);
    occupy(self, &in_c11_mutex);
    EXPECT(mtx_unlock(&c11_mutex), thrd_success);
}

static int await_record(struct flock *range, int file)
{
    return (int)TEMP_FAILURE_RETRY(fcntl(file, F_OFD_SETLKW, range));
}

void use_record_lock(struct slot *self)
{
    int file = record_files[(self - board->slots) / SLOTS_PER_WORKER];
    struct flock range = {
        .l_type = F_WRLCK,
        .l_start = draw(self, COUNT(in_record)),
        .l_len = 1,
    };
    OK(BLOCK(self, await_record, &range, file));
    occupy(self, &in_record[range.l_start]);
    range.l_type = F_UNLCK;
    OK(fcntl(file, F_OFD_SETLK, &range));
}

/* These last for the whole run, so that whatever a lock learns has time to build up. */
void create_process_locks(void)
{
    EXPECT(mtx_init(&c11_mutex, mtx_timed), thrd_success);
    int file = memfd_create("soak", 0);
    REQUIRE(file >= 0);
    char path[64];
    snprintf(path, sizeof path, "/proc/self/fd/%d", file);
    for (int i = 0; i < MAX_WORKERS; i++) {
        record_files[i] = open(path, O_RDWR);
        REQUIRE(record_files[i] >= 0);
    }
}
