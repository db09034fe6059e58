/*
 * rsync-posix: the library's own synchronization tools. Link with -lrsync.
 *
 * Conventions:
 * - A call returns 0 or a POSIX error number, as the pthread calls do, and leaves errno alone.
 *   Results come back through pointers. A null or bad argument gives EINVAL.
 * - A blocking call rsync_x_verb has two siblings. rsync_x_tryverb never waits: it gives EBUSY for
 *   a lock and EAGAIN otherwise. rsync_x_clockverb waits until an absolute deadline on the given
 *   clock and then gives ETIMEDOUT.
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

#ifdef __cplusplus
}
#endif

#endif /* RSYNC_H */
