/*
 * rsync-posix: the library's own synchronization tools. Link with -lrsync.
 *
 * Conventions:
 * - A call returns 0 or a POSIX error number, as the pthread calls do, and leaves errno alone.
 *   Results come back through pointers. A null or bad argument gives EINVAL.
 * - A blocking call rsync_x_verb has two siblings. rsync_x_tryverb, where a try can succeed, never
 *   waits: it gives EBUSY for a lock, a monitor or a set of mutexes, and EAGAIN otherwise.
 *   rsync_x_clockverb waits until an absolute deadline on the given clock and then gives ETIMEDOUT.
 * - An object either comes from _create or _open and goes by _close, or lives in the caller's
 *   memory between _init and _destroy.
 *
 * Generated from src/ffi by `make headers`. Do not edit.
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */

#ifndef RSYNC_H
#define RSYNC_H

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>
#include <time.h>

#define RSYNC_ALIGNED(bytes) __attribute__((aligned(bytes)))

#ifdef __cplusplus
extern "C" {
#endif

/* ------------------------------------------------------------------------------------------
 * Mutual-exclusion algorithms
 *
 * The classic algorithms behind one interface. The threads or processes that contend for a lock
 * are its parties, numbered from 0; each passes its own number, and no two use one number at the
 * same time. Waiters spin briefly and then sleep. These calls are not cancellation points, and
 * signals do not interrupt them. A party that dies while it holds or awaits a lock can block the
 * others for good. `EBADMSG`: the lock's memory has been damaged.
 * --------------------------------------------------------------------------------------- */

/**
 * Dekker's algorithm: two parties, loads and stores only, no starvation.
 */
#define RSYNC_LOCK_DEKKER 1

/**
 * Peterson's algorithm: two parties, loads and stores only, overtaken at most once.
 */
#define RSYNC_LOCK_PETERSON 2

/**
 * Peterson's algorithm for any number of parties: loads and stores only, no starvation.
 */
#define RSYNC_LOCK_FILTER 3

/**
 * Lamport's bakery: loads and stores only, first come first served.
 */
#define RSYNC_LOCK_BAKERY 4

/**
 * An atomic test-and-set. A waiter can starve.
 */
#define RSYNC_LOCK_TEST_AND_SET 5

/**
 * An atomic swap. A waiter can starve.
 */
#define RSYNC_LOCK_SWAP 6

/**
 * An atomic compare-and-swap. A waiter can starve.
 */
#define RSYNC_LOCK_COMPARE_AND_SWAP 7

/**
 * Test-and-set that serves waiters in cyclic order, so each other party goes first at most once.
 */
#define RSYNC_LOCK_BOUNDED_TEST_AND_SET 8

/**
 * A ticket lock: first come first served.
 */
#define RSYNC_LOCK_TICKET 9

/**
 * A sleeping lock that its holder hands directly to the party that has waited longest.
 */
#define RSYNC_LOCK_FCFS 10

/**
 * The most parties that a lock can have.
 */
#define RSYNC_LOCK_MAX_PARTIES 256

/**
 * A lock, in the caller's memory.
 */
typedef struct {
  uint64_t opaque[512];
} rsync_lock_t;

/**
 * Initialises `lock` to run `algorithm`, an `RSYNC_LOCK_*` value, for the parties 0 to
 * `parties - 1`. `pshared` is `PTHREAD_PROCESS_PRIVATE`, or `PTHREAD_PROCESS_SHARED` for a lock
 * in memory that processes share. `EINVAL`: no parties, or more than the algorithm serves.
 */
int rsync_lock_init(rsync_lock_t *lock, int pshared, int algorithm, unsigned int parties);

/**
 * Ends the life of `lock`. Its memory may be freed once this returns 0, and no sooner: the call
 * waits for releases that are still finishing. `EBUSY`: a party holds or awaits the lock.
 */
int rsync_lock_destroy(rsync_lock_t *lock);

/**
 * Waits for `lock` and takes it as `party`. `EDEADLK`: that party already holds or awaits it.
 */
int rsync_lock_acquire(rsync_lock_t *lock, unsigned int party);

/**
 * Takes `lock` if that needs no waiting. `EBUSY`: it is held, or another party is trying for it.
 */
int rsync_lock_tryacquire(rsync_lock_t *lock, unsigned int party);

/**
 * Like `rsync_lock_acquire`, but gives up with `ETIMEDOUT` at `deadline` on `clock`
 * (`CLOCK_MONOTONIC` or `CLOCK_REALTIME`).
 */
int rsync_lock_clockacquire(rsync_lock_t *lock,
                            unsigned int party,
                            clockid_t clock,
                            const struct timespec *deadline);

/**
 * Releases `lock`. `EPERM`: `party` does not hold it.
 */
int rsync_lock_release(rsync_lock_t *lock, unsigned int party);

/* ------------------------------------------------------------------------------------------
 * Monitors
 *
 * One thread at a time is inside a monitor. From there it can wait on a condition, or signal one.
 * A condition is any number that the program chooses, and needs no setting up. Waits end only by
 * a signal or their deadline. These calls are not cancellation points, and signal handlers do not
 * interrupt them. Those that must be made from inside give `EPERM` elsewhere. `EBADMSG`: the
 * monitor's memory has been damaged. The caller is then outside, and so is every later one.
 * --------------------------------------------------------------------------------------- */

/**
 * Signal and wait: the woken thread runs at once, and the signaller resumes ahead of newcomers.
 */
#define RSYNC_MONITOR_HOARE 1

/**
 * Signal and continue: the woken thread competes with newcomers, so it must test again.
 */
#define RSYNC_MONITOR_MESA 2

/**
 * The most threads that can wait on the conditions of a process-shared monitor.
 */
#define RSYNC_MONITOR_MAX_SHARED_WAITERS 128

/**
 * A monitor with all its conditions, in the caller's memory.
 */
typedef struct {
  uint64_t opaque[1280];
} rsync_monitor_t;

/**
 * Initialises `monitor` with `discipline`, `RSYNC_MONITOR_HOARE` or `RSYNC_MONITOR_MESA`.
 * `pshared` is `PTHREAD_PROCESS_PRIVATE`, or `PTHREAD_PROCESS_SHARED` for a monitor in memory that
 * processes share.
 */
int rsync_monitor_init(rsync_monitor_t *monitor, int pshared, int discipline);

/**
 * Ends the life of `monitor`. `EBUSY`: a thread is inside it or waits on one of its conditions.
 */
int rsync_monitor_destroy(rsync_monitor_t *monitor);

/**
 * Waits until the caller is inside `monitor`. `EDEADLK`: it already is.
 */
int rsync_monitor_enter(rsync_monitor_t *monitor);

/**
 * Enters `monitor` if that needs no waiting, and otherwise gives `EBUSY`.
 */
int rsync_monitor_tryenter(rsync_monitor_t *monitor);

/**
 * Like `rsync_monitor_enter`, but gives up with `ETIMEDOUT` at `deadline` on `clock`
 * (`CLOCK_MONOTONIC` or `CLOCK_REALTIME`).
 */
int rsync_monitor_clockenter(rsync_monitor_t *monitor,
                             clockid_t clock,
                             const struct timespec *deadline);

/**
 * Leaves `monitor`.
 */
int rsync_monitor_leave(rsync_monitor_t *monitor);

/**
 * From inside `monitor`, gives it up until `condition` is signalled, and returns inside it. The
 * waiter with the lowest `priority` is resumed first, and equals in order of arrival; pass 0 for
 * a plain wait. `EAGAIN`: a shared monitor has `RSYNC_MONITOR_MAX_SHARED_WAITERS` already.
 */
int rsync_monitor_wait(rsync_monitor_t *monitor, unsigned int condition, int64_t priority);

/**
 * Like `rsync_monitor_wait`, but stops waiting for a signal at `deadline` on `clock`. It then
 * enters `monitor` again, however long that takes, and gives `ETIMEDOUT`.
 */
int rsync_monitor_clockwait(rsync_monitor_t *monitor,
                            unsigned int condition,
                            int64_t priority,
                            clockid_t clock,
                            const struct timespec *deadline);

/**
 * From inside `monitor`, resumes the first waiter on `condition`, if there is one. Under Hoare's
 * discipline the call returns, inside, after that waiter has left or waited again.
 */
int rsync_monitor_signal(rsync_monitor_t *monitor, unsigned int condition);

/**
 * From inside `monitor`, resumes all present waiters on `condition`, one by one in their order.
 * Under either discipline, an earlier one may have changed what a later one waited for.
 */
int rsync_monitor_broadcast(rsync_monitor_t *monitor, unsigned int condition);

/**
 * From inside `monitor`, stores in `*count` how many threads await a signal on `condition`.
 * One that has a deadline can give up before a signal that follows.
 */
int rsync_monitor_waiters(rsync_monitor_t *monitor, unsigned int condition, unsigned int *count);

/* ------------------------------------------------------------------------------------------
 * Several mutexes at once
 *
 * These calls take a set of `pthread_mutex_t` of any kinds without deadlock, whatever order the
 * callers name them in. A mutex that is named twice is locked, and unlocked, once. They are not
 * cancellation points. A set of more than 64 needs memory, and can give `ENOMEM`.
 * --------------------------------------------------------------------------------------- */

/**
 * Waits until it holds all `count` mutexes. If one of them gives an error, the call returns it,
 * stores that mutex's index in `*failed` unless `failed` is null, and holds none. The exception
 * is `EOWNERDEAD`: the caller then holds that one mutex, to repair and unlock before calling again.
 */
int rsync_mutexes_lock(pthread_mutex_t *const *mutexes, size_t count, size_t *failed);

/**
 * Like `rsync_mutexes_lock`, but gives `EBUSY` if one of the mutexes is held.
 */
int rsync_mutexes_trylock(pthread_mutex_t *const *mutexes, size_t count, size_t *failed);

/**
 * Like `rsync_mutexes_lock`, but gives up with `ETIMEDOUT` at `deadline` on `clock`
 * (`CLOCK_MONOTONIC` or `CLOCK_REALTIME`).
 */
int rsync_mutexes_clocklock(pthread_mutex_t *const *mutexes,
                            size_t count,
                            size_t *failed,
                            clockid_t clock,
                            const struct timespec *deadline);

/**
 * Unlocks all `count` mutexes. If some give an error, it unlocks the rest and returns one of those
 * errors. `pthread_mutex_unlock` on each will do as well.
 */
int rsync_mutexes_unlock(pthread_mutex_t *const *mutexes, size_t count);

/* ------------------------------------------------------------------------------------------
 * Shared objects: semaphore sets, waitable objects, channels and allocators.
 *
 * Each comes from a `_create` call. With a `name`, it is a file in /dev/shm with permissions
 * `mode` (less the umask), which appears complete or not at all and stays until it is unlinked;
 * `EEXIST` means that the name is taken. With a null `name`, it is shared by threads and by
 * children of fork, and goes with its last handle. Either way, `EFBIG` means that it is larger than
 * the process's `RLIMIT_FSIZE`.
 *
 * An `_open` call needs read and write permission. Besides the errors of open(2) it gives
 * `EBADMSG` for a damaged file, `EPROTO` for an unknown format version, and `EXDEV` for an object
 * created in another PID namespace. Any later call gives `EBADMSG` when it comes upon damage.
 *
 * A process that is killed in the middle of a call leaves the object usable. No call is a
 * cancellation point or async-signal-safe. A handle may be closed once every other call on it has
 * returned or has been seen to take effect, like the send of a message that has been received.
 * --------------------------------------------------------------------------------------- */

/**
 * The longest name that is sure to fit. A name may start with a slash, and holds no other.
 */
#define RSYNC_NAME_MAX 240

/* ------------------------------------------------------------------------------------------
 * Allocators: several kinds of counted resource, shared out by the banker's algorithm.
 *
 * A client declares the most that it will hold, and then requests and releases units in any order.
 * No request deadlocks or starves, provided that each client whose requests are granted releases
 * everything in the end, without waiting for another client. Units that are to be kept for good
 * belong outside the totals. Every array has an element for each kind, and `kinds` must be the
 * allocator's.
 *
 * A client belongs to the process that joined, and any of its threads may use it. It outlasts the
 * thread, the handle and exec, and leaves when the process ends, however it ends.
 * `EPERM`: the client is another process's, such as the parent's after fork.
 * `ESRCH`: it has left, or is not this allocator's.
 * --------------------------------------------------------------------------------------- */

/**
 * The most kinds of resource in an allocator.
 */
#define RSYNC_ALLOCATOR_MAX_KINDS 64

/**
 * The most clients of an allocator at one time.
 */
#define RSYNC_ALLOCATOR_MAX_CLIENTS 1024

/**
 * Once this many later requests have overtaken a waiting one, clients that could keep it waiting
 * stand back, even from safe requests: until it is over if they hold nothing, and at times if they
 * keep taking and releasing. A request that is made again after an error starts afresh.
 */
#define RSYNC_ALLOCATOR_OVERTAKES 16

/**
 * A handle to an allocator.
 */
typedef struct rsync_allocator_t rsync_allocator_t;

/**
 * Names a client of an allocator. 0 names none.
 */
typedef uint64_t rsync_client_t;

/**
 * Creates an allocator with `totals` units of 1 to `RSYNC_ALLOCATOR_MAX_KINDS` kinds.
 */
int rsync_allocator_create(const char *name,
                           mode_t mode,
                           const unsigned int *totals,
                           size_t kinds,
                           rsync_allocator_t **allocator);

/**
 * Opens a named allocator.
 */
int rsync_allocator_open(const char *name, rsync_allocator_t **allocator);

/**
 * Frees a handle. The process's clients stay, with what they hold.
 */
int rsync_allocator_close(rsync_allocator_t *allocator);

/**
 * Removes a name, even that of a damaged allocator. Open handles go on working.
 */
int rsync_allocator_unlink(const char *name);

/**
 * Makes a client that holds nothing, and will never hold more than `maximum`.
 * `ERANGE`: that is more than the totals. `ENOSPC`: there is no room for another client.
 */
int rsync_allocator_join(rsync_allocator_t *allocator,
                         const unsigned int *maximum,
                         size_t kinds,
                         rsync_client_t *client);

/**
 * Ends a client, and gives back all that it holds. `EBUSY`: it has a request under way.
 */
int rsync_allocator_leave(rsync_allocator_t *allocator, rsync_client_t client);

/**
 * Waits until `units` more can be granted safely, so that every client could still get its
 * maximum in some order, and takes them at one instant. After an error none has been taken.
 * `ERANGE`: the client would hold more than its maximum. `EBUSY`: it has a request under way.
 * `EINTR`: a signal handler ran, with or without `SA_RESTART`.
 */
int rsync_allocator_request(rsync_allocator_t *allocator,
                            rsync_client_t client,
                            const unsigned int *units,
                            size_t kinds);

/**
 * Like `rsync_allocator_request`, but gives `EAGAIN` rather than wait. Nobody stands back for it.
 */
int rsync_allocator_tryrequest(rsync_allocator_t *allocator,
                               rsync_client_t client,
                               const unsigned int *units,
                               size_t kinds);

/**
 * Like `rsync_allocator_request`, but gives `ETIMEDOUT` at the deadline.
 */
int rsync_allocator_clockrequest(rsync_allocator_t *allocator,
                                 rsync_client_t client,
                                 const unsigned int *units,
                                 size_t kinds,
                                 clockid_t clock,
                                 const struct timespec *deadline);

/**
 * Gives back `units`. `EPERM`: the client holds less of some kind, and nothing was given back.
 */
int rsync_allocator_release(rsync_allocator_t *allocator,
                            rsync_client_t client,
                            const unsigned int *units,
                            size_t kinds);

/**
 * Gives the number of kinds.
 */
int rsync_allocator_size(rsync_allocator_t *allocator, size_t *kinds);

/**
 * Gives the totals, the units that nobody holds and those that `client` holds, as they were at one
 * instant. Any of the three may be null. `client` may be any process's, and is ignored if `held`
 * is null.
 */
int rsync_allocator_query(rsync_allocator_t *allocator,
                          rsync_client_t client,
                          unsigned int *totals,
                          unsigned int *available,
                          unsigned int *held,
                          size_t kinds);

/* ------------------------------------------------------------------------------------------
 * Channels: bounded queues of messages, with request and reply.
 *
 * Any number of threads may send and receive. Each message arrives whole, once, and in the order
 * of sending. Signals do not end a wait.
 * --------------------------------------------------------------------------------------- */

/**
 * The largest message size that a channel can have.
 */
#define RSYNC_CHANNEL_MAX_MESSAGE_SIZE 1048576

/**
 * A handle to a channel.
 */
typedef struct rsync_channel_t rsync_channel_t;

/**
 * Names a request that awaits its reply. 0 names none.
 */
typedef uint64_t rsync_request_t;

/**
 * Creates a channel that holds `capacity` messages, at least 1. Messages and replies have up to
 * `message_size` bytes. `EINVAL`: the queue would take more than 1 GiB.
 */
int rsync_channel_create(const char *name,
                         mode_t mode,
                         size_t capacity,
                         size_t message_size,
                         rsync_channel_t **channel);

/**
 * Opens a named channel.
 */
int rsync_channel_open(const char *name, rsync_channel_t **channel);

/**
 * Frees a handle. Requests that the calling thread received through it and has not answered give
 * their callers `EOWNERDEAD`. To end the channel for everyone, see `rsync_channel_shutdown`.
 */
int rsync_channel_close(rsync_channel_t *channel);

/**
 * Removes a name, even that of a damaged channel. Open handles go on working.
 */
int rsync_channel_unlink(const char *name);

/**
 * Ends the channel for everyone. Senders get `EPIPE`, and so do callers whose requests have not
 * been received. Receivers get the messages that remain, and then `EPIPE`. Replies still work.
 */
int rsync_channel_shutdown(rsync_channel_t *channel);

/**
 * Gives the sizes that the channel was created with. Either result may be null.
 */
int rsync_channel_size(rsync_channel_t *channel, size_t *capacity, size_t *message_size);

/**
 * Waits for room, and queues a copy of the message.
 * `EMSGSIZE`: it is longer than the channel's message size. `EPIPE`: the channel is shut down.
 */
int rsync_channel_send(rsync_channel_t *channel, const void *message, size_t length);

/**
 * Like `rsync_channel_send`, but gives `EAGAIN` rather than wait.
 */
int rsync_channel_trysend(rsync_channel_t *channel, const void *message, size_t length);

/**
 * Like `rsync_channel_send`, but gives `ETIMEDOUT` at the deadline.
 */
int rsync_channel_clocksend(rsync_channel_t *channel,
                            const void *message,
                            size_t length,
                            clockid_t clock,
                            const struct timespec *deadline);

/**
 * Waits for a message, copies it to `buffer` and gives its `length`, which may be null.
 * `request` is 0 for a plain message; otherwise the calling thread owes `rsync_channel_reply`. If
 * `request` is null, a caller gets an empty reply at once.
 * `EMSGSIZE`: the message is longer than `size`; it stays queued, and `length` is set.
 * `EPIPE`: the channel is shut down and empty.
 */
int rsync_channel_receive(rsync_channel_t *channel,
                          void *buffer,
                          size_t size,
                          size_t *length,
                          rsync_request_t *request);

/**
 * Like `rsync_channel_receive`, but gives `EAGAIN` rather than wait.
 */
int rsync_channel_tryreceive(rsync_channel_t *channel,
                             void *buffer,
                             size_t size,
                             size_t *length,
                             rsync_request_t *request);

/**
 * Like `rsync_channel_receive`, but gives `ETIMEDOUT` at the deadline.
 */
int rsync_channel_clockreceive(rsync_channel_t *channel,
                               void *buffer,
                               size_t size,
                               size_t *length,
                               rsync_request_t *request,
                               clockid_t clock,
                               const struct timespec *deadline);

/**
 * Sends a request, waits for its reply and gives that reply's length in `reply_length`, which may
 * be null. Besides the errors of `rsync_channel_send`:
 * `EOWNERDEAD`: the thread that received the request ended without replying.
 * `EMSGSIZE`, with `reply_length` set: the request was served, but its reply did not fit.
 * `ENOSPC`: 1024 calls are under way already.
 */
int rsync_channel_call(rsync_channel_t *channel,
                       const void *message,
                       size_t length,
                       void *reply,
                       size_t reply_size,
                       size_t *reply_length);

/**
 * Like `rsync_channel_call`, but gives `ETIMEDOUT` at the deadline. A request that has not been
 * received by then never will be.
 */
int rsync_channel_clockcall(rsync_channel_t *channel,
                            const void *message,
                            size_t length,
                            void *reply,
                            size_t reply_size,
                            size_t *reply_length,
                            clockid_t clock,
                            const struct timespec *deadline);

/**
 * Answers a request, at once or after other requests. Never waits.
 * `EPERM`: the calling thread did not receive this request, or has answered it. These two also end
 * the request: `EPIPE`, the caller has died or given up; `EMSGSIZE`, the reply is too long for the
 * caller's buffer or the channel, which the caller is told.
 */
int rsync_channel_reply(rsync_channel_t *channel,
                        rsync_request_t request,
                        const void *message,
                        size_t length);

/* ------------------------------------------------------------------------------------------
 * Semaphore sets: arrays of counters that change all or nothing, with System V's rules.
 *
 * Once a set has been removed, every call on it but `_close` and `_size` gives `EIDRM`.
 * --------------------------------------------------------------------------------------- */

/**
 * If this operation is the one that would block, the call gives `EAGAIN`.
 */
#define RSYNC_SEMSET_NOWAIT 1

/**
 * The operation is reversed when the process ends, however it ends. That duty is kept across exec
 * and is not inherited by fork.
 */
#define RSYNC_SEMSET_UNDO 2

/**
 * The most semaphores in a set.
 */
#define RSYNC_SEMSET_MAX_SIZE 32000

/**
 * The largest value of a semaphore.
 */
#define RSYNC_SEMSET_MAX_VALUE 32767

/**
 * The most operations in one list.
 */
#define RSYNC_SEMSET_MAX_OPS 128

/**
 * A handle to a semaphore set.
 */
typedef struct rsync_semset_t rsync_semset_t;

/**
 * One operation on one semaphore of a set.
 */
typedef struct {
  /**
   * Which semaphore.
   */
  uint16_t index;
  /**
   * `RSYNC_SEMSET_NOWAIT` and `RSYNC_SEMSET_UNDO`, or 0.
   */
  uint16_t flags;
  /**
   * Positive: add. Negative: wait until that much can be subtracted. Zero: wait for zero.
   */
  int32_t change;
} rsync_semset_op_t;

/**
 * Creates a set of `size` semaphores with the given `values`, or all zero if that is null.
 * `ERANGE`: a value is above `RSYNC_SEMSET_MAX_VALUE`.
 */
int rsync_semset_create(const char *name,
                        mode_t mode,
                        size_t size,
                        const unsigned int *values,
                        rsync_semset_t **set);

/**
 * Opens a named set.
 */
int rsync_semset_open(const char *name, rsync_semset_t **set);

/**
 * Frees a handle. Undo still waits for the end of the process.
 */
int rsync_semset_close(rsync_semset_t *set);

/**
 * Removes a name, even that of a damaged set. Open handles go on working.
 */
int rsync_semset_unlink(const char *name);

/**
 * Removes the set and its name, and wakes every waiter with `EIDRM`. The handle must still be
 * closed. `EACCES`: the name belongs to another user, and nothing was removed.
 */
int rsync_semset_remove(rsync_semset_t *set);

/**
 * Waits until `count` operations can all be applied, in order, and applies them at one instant.
 * After an error none has been applied.
 * `EFBIG`: an index is outside the set. `E2BIG`: more than `RSYNC_SEMSET_MAX_OPS` operations.
 * `ERANGE`: a value or an undo would pass 32767, or no values could ever allow the list. `EINTR`: a
 * signal handler ran, with or without `SA_RESTART`. `ENOSPC`: no room for another waiter or undo.
 */
int rsync_semset_apply(rsync_semset_t *set, const rsync_semset_op_t *ops, size_t count);

/**
 * Like `rsync_semset_apply`, but gives `EAGAIN` rather than wait.
 */
int rsync_semset_tryapply(rsync_semset_t *set, const rsync_semset_op_t *ops, size_t count);

/**
 * Like `rsync_semset_apply`, but gives `ETIMEDOUT` at the deadline.
 */
int rsync_semset_clockapply(rsync_semset_t *set,
                            const rsync_semset_op_t *ops,
                            size_t count,
                            clockid_t clock,
                            const struct timespec *deadline);

/**
 * Gives the number of semaphores in the set.
 */
int rsync_semset_size(rsync_semset_t *set, size_t *size);

/**
 * Gives one semaphore's value.
 */
int rsync_semset_get(rsync_semset_t *set, size_t index, unsigned int *value);

/**
 * Sets one semaphore's value, and cancels every process's undo for it.
 * `ERANGE`: the value is above `RSYNC_SEMSET_MAX_VALUE`.
 */
int rsync_semset_set(rsync_semset_t *set, size_t index, unsigned int value);

/**
 * Gives all the values as they were at one instant. `size` must be the set's size.
 */
int rsync_semset_getall(rsync_semset_t *set, unsigned int *values, size_t size);

/**
 * Sets all the values at one instant, and cancels all undo. `size` must be the set's size.
 * `ERANGE`: a value is above `RSYNC_SEMSET_MAX_VALUE`, and none was set.
 */
int rsync_semset_setall(rsync_semset_t *set, const unsigned int *values, size_t size);

/**
 * Counts the threads that one semaphore blocks: those that wait for it to increase, and those
 * that wait for it to be zero. Either result may be null.
 */
int rsync_semset_waiters(rsync_semset_t *set,
                         size_t index,
                         unsigned int *for_increase,
                         unsigned int *for_zero);

/* ------------------------------------------------------------------------------------------
 * Waitable objects: mutexes, semaphores, events and timers with Windows' rules.
 *
 * A successful wait takes the object: it owns a mutex, subtracts one from a semaphore, and resets
 * an event or a timer unless that is manual-reset. Waiters are served in order of arrival, but
 * those that wait for all of several objects come last. A call meant for another kind of object
 * gives `EINVAL`.
 *
 * These need Linux 5.16. On an older kernel, creating or opening one gives `ENOSYS`.
 * --------------------------------------------------------------------------------------- */

/**
 * For a mutex: the creating thread owns it.
 */
#define RSYNC_WAITABLE_OWNED 1

/**
 * For an event or a timer: it stays signalled, and releases every waiter, until it is reset or
 * armed again. Otherwise each signal releases one waiter.
 */
#define RSYNC_WAITABLE_MANUAL_RESET 2

/**
 * For an event: it starts signalled.
 */
#define RSYNC_WAITABLE_SIGNALLED 4

/**
 * The most objects in one wait.
 */
#define RSYNC_WAITABLE_MAX_OBJECTS 64

/**
 * A handle to a waitable object of any kind.
 */
typedef struct rsync_waitable_t rsync_waitable_t;

/**
 * Creates a recursive mutex. `flags` is 0 or `RSYNC_WAITABLE_OWNED`.
 */
int rsync_waitable_create_mutex(const char *name,
                                mode_t mode,
                                unsigned int flags,
                                rsync_waitable_t **mutex);

/**
 * Creates a semaphore. `maximum` is at least 1, and at least `count`.
 */
int rsync_waitable_create_semaphore(const char *name,
                                    mode_t mode,
                                    unsigned int count,
                                    unsigned int maximum,
                                    rsync_waitable_t **semaphore);

/**
 * Creates an event. `flags` may hold `RSYNC_WAITABLE_MANUAL_RESET` and `RSYNC_WAITABLE_SIGNALLED`.
 */
int rsync_waitable_create_event(const char *name,
                                mode_t mode,
                                unsigned int flags,
                                rsync_waitable_t **event);

/**
 * Creates a timer that is not yet armed. `flags` is 0 or `RSYNC_WAITABLE_MANUAL_RESET`.
 */
int rsync_waitable_create_timer(const char *name,
                                mode_t mode,
                                unsigned int flags,
                                rsync_waitable_t **timer);

/**
 * Opens a named object of any of the four kinds.
 */
int rsync_waitable_open(const char *name, rsync_waitable_t **object);

/**
 * Frees a handle. A mutex stays with its owner.
 */
int rsync_waitable_close(rsync_waitable_t *object);

/**
 * Removes a name, even that of a damaged object. Open handles go on working.
 */
int rsync_waitable_unlink(const char *name);

/**
 * Gives up a mutex once; its owner does so once for each time it took it.
 * `EPERM`: the calling thread is not the owner.
 */
int rsync_waitable_unlock(rsync_waitable_t *mutex);

/**
 * Adds `count`, at least 1, to a semaphore, and gives its count before that in `earlier`, which
 * may be null. `EOVERFLOW`: that would pass the maximum, and nothing was added.
 */
int rsync_waitable_release(rsync_waitable_t *semaphore, unsigned int count, unsigned int *earlier);

/**
 * Signals an event. The waiters that this releases stay released if it is reset at once.
 */
int rsync_waitable_set(rsync_waitable_t *event);

/**
 * Makes an event unsignalled.
 */
int rsync_waitable_reset(rsync_waitable_t *event);

/**
 * Makes a timer unsignalled, and has it signalled after `delay` and then every `period`, on
 * `CLOCK_MONOTONIC`. A null or zero `period` means once. Expiries that nobody took count as one.
 */
int rsync_waitable_arm(rsync_waitable_t *timer,
                       const struct timespec *delay,
                       const struct timespec *period);

/**
 * Stops a timer. If it is signalled, it stays so.
 */
int rsync_waitable_disarm(rsync_waitable_t *timer);

/* ------------------------------------------------------------------------------------------
 * Waiting for one, any or all of several waitable objects.
 *
 * `EOWNERDEAD` is a success: the wait took everything that it would have taken, including a mutex
 * whose last owner ended without unlocking it. The caller now owns that mutex, and should check
 * the data behind it. Signals do not end a wait. `ENOSPC`: an object has 4096 waiters already.
 * `EOVERFLOW`: the caller owns one of the mutexes 2^32 - 1 times.
 * --------------------------------------------------------------------------------------- */

/**
 * Waits for an object, and takes it.
 */
int rsync_waitable_wait(rsync_waitable_t *object);

/**
 * Like `rsync_waitable_wait`, but gives `EAGAIN` rather than wait.
 */
int rsync_waitable_trywait(rsync_waitable_t *object);

/**
 * Like `rsync_waitable_wait`, but gives `ETIMEDOUT` at the deadline.
 */
int rsync_waitable_clockwait(rsync_waitable_t *object,
                             clockid_t clock,
                             const struct timespec *deadline);

/**
 * Waits for any of 1 to `RSYNC_WAITABLE_MAX_OBJECTS` objects, and takes that one alone: the first
 * in the array, if several are ready. `index`, which may be null, says which.
 */
int rsync_waitable_waitany(rsync_waitable_t *const *objects, size_t count, size_t *index);

/**
 * Like `rsync_waitable_waitany`, but gives `EAGAIN` rather than wait.
 */
int rsync_waitable_trywaitany(rsync_waitable_t *const *objects, size_t count, size_t *index);

/**
 * Like `rsync_waitable_waitany`, but gives `ETIMEDOUT` at the deadline.
 */
int rsync_waitable_clockwaitany(rsync_waitable_t *const *objects,
                                size_t count,
                                size_t *index,
                                clockid_t clock,
                                const struct timespec *deadline);

/**
 * Waits until 1 to `RSYNC_WAITABLE_MAX_OBJECTS` different objects are all ready, and takes them at
 * one instant. Until then it takes none, but once other waits have overtaken it a few times, ready
 * objects are kept for it for a while. With `EOWNERDEAD`, `index`, which may be null, names the
 * first mutex whose owner died; with 0, it is 0.
 */
int rsync_waitable_waitall(rsync_waitable_t *const *objects, size_t count, size_t *index);

/**
 * Like `rsync_waitable_waitall`, but gives `EAGAIN` rather than wait.
 */
int rsync_waitable_trywaitall(rsync_waitable_t *const *objects, size_t count, size_t *index);

/**
 * Like `rsync_waitable_waitall`, but gives `ETIMEDOUT` at the deadline.
 */
int rsync_waitable_clockwaitall(rsync_waitable_t *const *objects,
                                size_t count,
                                size_t *index,
                                clockid_t clock,
                                const struct timespec *deadline);

/* ------------------------------------------------------------------------------------------
 * Record locks through handles.
 *
 * A handle locks byte ranges of one file in that file's table in shared memory, with no system
 * call unless it has to wait. It owns its locks: two handles exclude each other even within one
 * thread, and closing a descriptor of the file drops nothing. The locks go when the handle is
 * closed, or its process ends or calls `exec`. In a child of `fork` it can only be closed.
 *
 * `kind` is `F_RDLCK` or `F_WRLCK`. `start` counts from the beginning of the file. A `length` of
 * 0 reaches to its end however it grows, and a negative one lies before `start`. A handle's ranges
 * split, merge, upgrade and downgrade as those of `fcntl` do.
 *
 * Besides `EINVAL`, any call can give `EOVERFLOW` (the range ends beyond the largest offset),
 * `ENOLCK` (the table is full), `EBADMSG` (it is damaged), `EPROTO` (its format version is unknown)
 * or `EBADF` (the handle is the parent's, or read-only and asked for a write lock). No call is a
 * cancellation point, gives `EINTR`, or may be made in a signal handler.
 *
 * The first handle installs a SIGBUS handler, which turns the truncation of a table into `EBADMSG`
 * and passes every other SIGBUS on.
 * --------------------------------------------------------------------------------------- */

/**
 * An owner of locks on one file. Any thread may use it.
 */
typedef struct rsync_record_t rsync_record_t;

/**
 * Opens a handle on the existing regular file at `path`. `access` is `O_RDWR`, or `O_RDONLY` for
 * read locks alone. `O_NOFOLLOW` refuses a symbolic link. Flags that change nothing for a handle,
 * such as `O_CLOEXEC` and `O_NONBLOCK`, are ignored, and those that would make or change a file give
 * `EINVAL`. Gives the errors of `open`, and `EACCES` if the file's table is closed to the caller or
 * was not made by a user of the file.
 */
int rsync_record_open(const char *path,
                      int access,
                      rsync_record_t **handle);

/**
 * Drops the handle's locks and frees it. No other call on it may be under way. The process's
 * `fcntl` locks on the file stay.
 */
int rsync_record_close(rsync_record_t *handle);

/**
 * Locks a range, waiting for its holders and for earlier waiters. `EDEADLK` if the wait closes a
 * cycle, in which a handle counts as held up when the thread that last locked through it is. If
 * that thread waits through another handle on the same file, and its process has other threads,
 * they first get a second to unlock.
 */
int rsync_record_lock(rsync_record_t *handle, int kind, off_t start, off_t length);

/**
 * Locks a range, or gives `EBUSY`.
 */
int rsync_record_trylock(rsync_record_t *handle, int kind, off_t start, off_t length);

/**
 * Locks a range, or gives `ETIMEDOUT` at `deadline`. Never gives `EDEADLK`.
 */
int rsync_record_clocklock(rsync_record_t *handle,
                           int kind,
                           off_t start,
                           off_t length,
                           clockid_t clock,
                           const struct timespec *deadline);

/**
 * Unlocks whatever the handle holds in a range.
 */
int rsync_record_unlock(rsync_record_t *handle, off_t start, off_t length);

/**
 * Describes in `conflict` another owner's lock that is in the way of this one, or sets its `l_type`
 * to `F_UNLCK`. `l_pid` is the owner's process, or -1 for an open file description.
 */
int rsync_record_query(rsync_record_t *handle,
                       int kind,
                       off_t start,
                       off_t length,
                       struct flock *conflict);

/* ------------------------------------------------------------------------------------------
 * Transactional memory
 *
 * A transaction is a function that reads and writes words through its handle. It takes effect at
 * one instant or not at all, among the threads of one process, and it never sees an inconsistent
 * state. The function may be run several times, and any call on the handle may leave it as
 * `longjmp` does. So it should do nothing that cannot be repeated or dropped, hold no lock and no
 * C++ object with a destructor across those calls, and never wait for another thread.
 *
 * A call on a handle gives `EINVAL` if that is null, and `EPERM` outside its transaction or its
 * thread. Any other error, `EINVAL` or `ENOMEM`, cancels the innermost transaction with that
 * status, so the function need not check. A transaction that is left by thread cancellation,
 * `pthread_exit`, an exception or a `longjmp` has no effect. No call is a cancellation point or
 * async-signal-safe, and signals do not end a wait.
 * --------------------------------------------------------------------------------------- */

/**
 * The handle of a running transaction.
 */
typedef struct rsync_tx_t rsync_tx_t;

/**
 * A transaction's function. It returns 0 to commit, or else a status to cancel with.
 */
typedef int (*rsync_tx_function_t)(rsync_tx_t *tx, void *argument);

/**
 * What transactions read and write. It holds a pointer too, by way of `intptr_t`. While any
 * transaction can reach a word, every access to it must be through one.
 */
typedef int64_t rsync_word_t;

/**
 * Runs `function` as a transaction. Gives 0 once it has committed, or the status that it was
 * cancelled with, and then it has had no effect. Inside another transaction it nests: a
 * cancellation undoes only its own work, and the rest takes effect with the outermost. `EDEADLK`:
 * it retried without having read anything. `ENOMEM`: no memory, or no thread-specific key.
 */
int rsync_tx_run(rsync_tx_function_t function, void *argument);

/**
 * Like `rsync_tx_run`, but gives `EAGAIN` if the function retries. Unless it is nested, it also
 * gives `EBUSY` rather than sleep until another transaction is out of the way.
 */
int rsync_tx_tryrun(rsync_tx_function_t function, void *argument);

/**
 * Like `rsync_tx_run`, but stops waiting with `ETIMEDOUT` at `deadline` on `clock`
 * (`CLOCK_MONOTONIC` or `CLOCK_REALTIME`). If it is nested and retries, the whole transaction runs
 * again by then, and this call gives `ETIMEDOUT` to the enclosing function. So work the deadline
 * out before the outermost call, or each run will move it.
 */
int rsync_tx_clockrun(rsync_tx_function_t function,
                      void *argument,
                      clockid_t clock,
                      const struct timespec *deadline);

/**
 * Stores the value of `*word` in `*value`.
 */
int rsync_tx_read(rsync_tx_t *tx, const rsync_word_t *word, rsync_word_t *value);

/**
 * Makes `value` the value of `*word`, for this transaction at once and for others when it commits.
 * `EINVAL`: the word is a local variable of a function inside the transaction.
 */
int rsync_tx_write(rsync_tx_t *tx, rsync_word_t *word, rsync_word_t value);

/**
 * Leaves the innermost transaction's function as if that had returned `status`, which is not 0.
 */
int rsync_tx_cancel(rsync_tx_t *tx, int status);

/**
 * Leaves the function and undoes the whole transaction, which runs again once another has written
 * a word that it read. The thread sleeps meanwhile.
 */
int rsync_tx_retry(rsync_tx_t *tx);

/**
 * Runs `first` as a nested transaction. If that retries, undoes it and runs `second` instead. If
 * both retry, so does the caller, which then waits for what either read. Gives 0, or the status
 * that the branch was cancelled with.
 */
int rsync_tx_orelse(rsync_tx_t *tx,
                    rsync_tx_function_t first,
                    void *first_argument,
                    rsync_tx_function_t second,
                    void *second_argument);

/**
 * Stores in `*block` the address of `size` bytes from `malloc`, which are freed again unless the
 * transaction commits. Until then they are the caller's alone, to fill in with plain writes.
 */
int rsync_tx_alloc(rsync_tx_t *tx, size_t size, void **block);

/**
 * Frees a block from `malloc` or `rsync_tx_alloc` if the transaction commits, and only after every
 * transaction that could still reach it has ended. This one or an earlier one must have taken it
 * out of the shared data. A null `block` is ignored.
 */
int rsync_tx_free(rsync_tx_t *tx, void *block);

/**
 * Waits until each transaction that is now running has ended, started again or gone to sleep in a
 * retry. Memory that was taken out of the shared data before the call is then the caller's, to use
 * with plain accesses or to free in any way. Also frees what the caller and ended threads gave to
 * `rsync_tx_free`. `EDEADLK`: the caller is inside a transaction.
 */
int rsync_tx_quiesce(void);

/**
 * Like `rsync_tx_quiesce`, but gives `EBUSY` rather than sleep.
 */
int rsync_tx_tryquiesce(void);

/**
 * Like `rsync_tx_quiesce`, but gives up with `ETIMEDOUT` at `deadline` on `clock`.
 */
int rsync_tx_clockquiesce(clockid_t clock, const struct timespec *deadline);

#ifdef __cplusplus
}
#endif

#endif /* RSYNC_H */
