/* The soak. A crew process runs short epochs, each with fresh objects and a random mix of
 * activities. Its parent, the watchdog, makes no lock calls and follows it through the board. */
#ifndef SOAK_H
#define SOAK_H

#include "require.h"

#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <threads.h>

enum { MAX_WORKERS = 16, HELPERS_PER_WORKER = 3, SLOTS_PER_WORKER = 1 + HELPERS_PER_WORKER };

enum activity {
    MUTEXES, C11_MUTEX, RWLOCKS, SPINLOCK, SEMAPHORES, CONDVARS, ROBUST_MUTEXES, FUTEXES,
    RECORD_LOCKS, JOBS, MEETINGS, SIGNALS, CANCELLATIONS, FREED_OBJECTS, FORKS, KILLS, ACTIVITIES
};

/* One thread or child process. A worker's helpers have the slots after its own. Only the occupant
 * writes the counts; volatile lets the watchdog read them without slowing it. */
struct slot {
    _Alignas(128) volatile uint64_t operations[ACTIVITIES];
    volatile uint64_t timeouts;
    volatile uint64_t dead_owners;
    const char *volatile call; /* the blocking call in progress, or NULL */
    const volatile void *volatile object;
    volatile size_t object_size;
    volatile pid_t id; /* of the thread or process; 0 when vacant */
    uint64_t random;
    unsigned meetings;
};

/* Follows from the seed and the epoch's number alone. */
struct mix {
    uint64_t epoch;
    int workers;
    int milliseconds;
    bool one_cpu;
    bool preempts;
    unsigned delay_one_in; /* 0 for no injected delays */
    unsigned write_one_in; /* of the uses of an rwlock */
    unsigned burst;        /* the longest run of one lock activity */
    unsigned weights[ACTIVITIES];
};

struct board {
    struct mix mix;
    bool without_kills;
    atomic_bool stop;
    struct slot slots[MAX_WORKERS * SLOTS_PER_WORKER];
};

/* Names whoever is in a critical section, which shows up a second entrant. */
typedef const struct slot *volatile occupant;

struct guarded_mutex {
    pthread_mutex_t mutex;
    int type;
    occupant inside;
};

struct guarded_rwlock {
    pthread_rwlock_t rwlock;
    occupant writer;
    volatile uint64_t version;
    atomic_int abandoned; /* read locks that any thread may unlock */
};

struct semaphore_pool {
    sem_t *semaphore;
    sem_t storage;
    int tokens;
    atomic_int holders;
};

struct condvar_pool {
    struct guarded_mutex guard;
    pthread_cond_t returned;
    clockid_t clock;
    int tokens;
    int available;
    bool broadcasts;
};

/* Each of these exists twice: private to the crew, and shared with its child processes. */
struct objects {
    struct guarded_mutex mutexes[5];
    struct guarded_mutex robust_mutexes[3];
    struct guarded_rwlock rwlocks[2];
    pthread_spinlock_t spinlock;
    occupant in_spinlock;
    struct semaphore_pool semaphore_pools[2];
    struct condvar_pool condvar_pools[3]; /* the last has a robust mutex, and always broadcasts */
    pthread_barrier_t barrier;
};

struct activity_kind {
    const char *name;
    void (*step)(struct slot *self);
    bool is_disturbance; /* slow, so never run in bursts */
};

extern const struct activity_kind activities[ACTIVITIES];
extern struct board *board;
extern struct objects private_objects, *shared_objects;
extern pthread_t workers[MAX_WORKERS];
extern bool in_child_process;

/* Records a blocking call for the watchdog, and gives its result. */
#define BLOCK(self, function, target, ...)                          \
    ({                                                              \
        (self)->object = (target);                                  \
        (self)->object_size = sizeof *(target);                     \
        (self)->call = #function;                                   \
        int result_ = function(target __VA_OPT__(, ) __VA_ARGS__);  \
        (self)->call = NULL;                                        \
        result_;                                                    \
    })

/* SplitMix64. */
static inline uint64_t next_random(uint64_t *state)
{
    uint64_t value = *state += 0x9e3779b97f4a7c15u;
    value = (value ^ (value >> 30)) * 0xbf58476d1ce4e5b9u;
    value = (value ^ (value >> 27)) * 0x94d049bb133111ebu;
    return value ^ (value >> 31);
}

static inline unsigned below(uint64_t *state, unsigned limit)
{
    return (unsigned)((next_random(state) >> 32) * limit >> 32);
}

static inline unsigned draw(struct slot *self, unsigned limit)
{
    return below(&self->random, limit);
}

static inline bool one_in(struct slot *self, unsigned odds)
{
    return draw(self, odds) == 0;
}

#define PICK(self, array) (&(array)[draw(self, COUNT(array))])

/* crew.c */
void run_crew(uint64_t seed, uint64_t first_epoch);
void pause_us(unsigned microseconds);
void maybe_delay(struct slot *self);
struct timespec soon(struct slot *self, clockid_t clock);

/* preemption.c */
void start_preemption(void);
void maybe_preempt_soon(struct slot *self);
void stop_preemption(void);

/* objects.c */
void create_objects(struct objects *objects, bool shared, uint64_t *random);
void destroy_objects(struct objects *objects);

/* locks.c */
struct objects *some_objects(struct slot *self);
void occupy(struct slot *self, occupant *place);
void recover_if_owner_died(struct slot *self, struct guarded_mutex *guard, int result);
void lock_guard(struct slot *self, struct guarded_mutex *guard);
void use_mutexes(struct slot *self);
void use_robust_mutex(struct slot *self);
void use_rwlock(struct slot *self);
void use_spinlock(struct slot *self);
void use_c11_mutex(struct slot *self);
void use_futex(struct slot *self);
void use_record_lock(struct slot *self);
void create_process_locks(void);

/* pools.c */
void use_semaphore(struct slot *self);
void await_post(struct slot *self, sem_t *semaphore);
void use_condvar(struct slot *self);
void eavesdrop(struct slot *self, struct condvar_pool *pool);

/* jobs.c */
void feed_a_pool(struct slot *self);

/* meetings.c */
void open_meetings(void);
void close_meetings(void);
void call_meeting(struct slot *self);
bool attend_meetings(struct slot *self, bool time_is_up);

/* disturbances.c */
void start_disturbances(uint64_t *random);
void finish_disturbances(void);
struct slot *prepare_helper(struct slot *self, int index);
void *join_helper(struct slot *self, struct slot *helper, pthread_t thread);
void send_signals(struct slot *self);
void cancel_a_waiter(struct slot *self);
void free_at_once(struct slot *self);
void fork_with_lock_held(struct slot *self);
void kill_processes(struct slot *self);

#endif
