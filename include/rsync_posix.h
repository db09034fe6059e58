/*
 * rsync-posix: the standard calls that librsync.so implements.
 *
 * The types and constants are the system's, so a program may include this header, the system's
 * headers, or both in either order. In a strict ISO C mode, define _POSIX_C_SOURCE as 200809L to
 * see rwlocks, barriers and spinlocks, as with <pthread.h>. The library also exports glibc's
 * __pthread_* and retired _np names for old binaries; they are not declared here.
 *
 * Generated from src/ffi by `make headers`. Do not edit.
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */

#ifndef RSYNC_POSIX_H
#define RSYNC_POSIX_H

#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <sys/types.h>
#include <threads.h>
#include <time.h>
#include <unistd.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifdef __cplusplus
}
#endif

#endif /* RSYNC_POSIX_H */
