/* Making the standard objects, and a mutex of every combination of attributes. */
#ifndef OBJECTS_H
#define OBJECTS_H

#include "test.h"

struct mutex_kind {
    const char *name;
    int type;
    int protocol;
    bool robust;
    bool shared;
};

extern const struct mutex_kind mutex_kinds[40];

enum { BASE_PRIORITY = 5, CEILING = 20 };

/* Only real-time threads may lock a ceiling mutex, so for one of those this
 * makes the caller, and the tasks it starts, run at BASE_PRIORITY. */
void prepare_to_lock(const struct mutex_kind *kind);
/* These call `prepare_to_lock`. */
void init_mutex(pthread_mutex_t *mutex, const struct mutex_kind *kind);
pthread_mutex_t *new_mutex(const struct mutex_kind *kind);
pthread_mutex_t *new_held_mutex(const struct mutex_kind *kind);

/* Whether only the owner may unlock. */
bool checks_owner(const struct mutex_kind *kind);

/* A process for a shared object, else a thread. */
struct task *start_peer(bool shared, int (*body)(void *), void *argument);
int in_peer(bool shared, int (*body)(void *), void *argument);

/* Task bodies. Each gives the first error that it meets. */
int lock_and_unlock(void *mutex);
int trylock_and_unlock(void *mutex);
int lock_only(void *mutex);
int unlock_only(void *mutex);
int wait_at_barrier(void *barrier);

void init_condvar(pthread_cond_t *condvar, bool shared, clockid_t clock);
void init_rwlock(pthread_rwlock_t *rwlock, bool shared, int preference);
void init_barrier(pthread_barrier_t *barrier, bool shared, unsigned count);

#endif
