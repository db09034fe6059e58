/* Every blocking primitive behind one interface, so that a scenario is written once.
 * A condvar appears as a lock made of a flag, a mutex and the condvar. */
#ifndef PRIMITIVES_H
#define PRIMITIVES_H

#include "objects.h"

#include <threads.h>

enum family {
    MUTEX,
    SEMAPHORE,
    WRITE_LOCK,
    READ_LOCK,
    SPINLOCK,
    CONDVAR,
    C11_MUTEX,
    C11_CONDVAR,
    BARRIER,
    ONCE,
};

struct primitive {
    const char *name;
    enum family family;
    bool shared;
    /* A mutex's type, an rwlock's preference, or the clock of a condvar. */
    int variety;
    int protocol;
    bool robust;
};

extern const struct primitive primitives[29];

/* Holds no pointer, so processes may map it anywhere. */
struct object {
    int primitive;
    int is_taken;
    union {
        pthread_mutex_t mutex;
        mtx_t c11_mutex;
    };
    union {
        sem_t semaphore;
        pthread_rwlock_t rwlock;
        pthread_spinlock_t spinlock;
        pthread_cond_t condvar;
        cnd_t c11_condvar;
        pthread_barrier_t barrier;
        pthread_once_t once;
    };
};

/* The call, and so the clock, by which to acquire. */
enum form { BLOCKING, TIMED, CLOCK_MONOTONIC_TIMED, CLOCK_REALTIME_TIMED, FORM_COUNT };

bool has_form(const struct primitive *primitive, enum form form);
clockid_t clock_of(const struct primitive *primitive, enum form form);
/* It can be acquired and released again and again: not a barrier or a once. */
bool is_lock(const struct primitive *primitive);
bool is_exclusive(const struct primitive *primitive);
bool is_rwlock(const struct primitive *primitive);
bool is_condvar(const struct primitive *primitive);
bool has_ceiling(const struct primitive *primitive);
/* An rwlock that glibc's releasing writer gives to the waiter, whether or not that still waits. */
static inline bool glibc_hands_over(const struct primitive *primitive)
{
    return primitive->family == READ_LOCK ||
           (primitive->family == WRITE_LOCK && primitive->variety != PTHREAD_RWLOCK_DEFAULT_NP);
}

const struct primitive *find_primitive(enum family family, bool shared);
const struct primitive *primitive_of(const struct object *object);
void init_object(struct object *object, const struct primitive *primitive);
/* On a shared page of its own. */
struct object *new_object(const struct primitive *primitive);

/* These give 0 or an error number, whatever the call's own convention. A failed
 * try gives EBUSY; a C11 call's thrd_error is EINVAL. */
int acquire(struct object *object);
int try_acquire(struct object *object);
int acquire_by(struct object *object, enum form form, struct timespec deadline);
int acquire_on_clock(struct object *object, clockid_t clock, struct timespec deadline);
int release(struct object *object);
int destroy(struct object *object);

/* Makes others block in `acquire`, and lets them go. */
void obstruct(struct object *object);
void clear_obstruction(struct object *object);
struct object *new_obstructed(const struct primitive *primitive);
/* Clears the obstruction, and finishes a waiter that must succeed. */
void let_through(struct object *object, struct task *waiter);
/* Obstructs, starts a waiter and lets it through. */
void check_hand_over(struct object *object, enum form form);

/* Whether nobody, reader or writer, holds it; found by trying. */
bool is_free(struct object *object);

/* Task bodies that acquire and release. */
int pass_through(void *object);
int try_to_pass(void *object);
/* So many that at a millisecond each they would overrun the time limit. */
int pass_many_times(void *object);

/* Starts a peer that acquires and releases, and returns once it is waiting.
 * The timed forms get a deadline an hour away. */
struct task *start_waiter(struct object *object, enum form form);
/* `wait_until_blocked`, but allowing for a spinlock whose waiter never sleeps. */
void wait_until_waiting(const struct object *object, const struct task *task);
/* Wakes the task for nothing after a long wait, which makes it claim the next turn. */
void make_starving(struct object *object, const struct task *task);

#endif
