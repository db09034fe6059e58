// What the small programs share. Those in bugs/ are built twice, with FIXED as 0 and as 1.
#pragma once
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <assert.h>
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define THREAD(name) static void *name(__attribute__((unused)) void *argument)
#define INDEX ((int)(intptr_t)argument)
#define MUTEX(name) static pthread_mutex_t name = PTHREAD_MUTEX_INITIALIZER
#define CONDVAR(name) static pthread_cond_t name = PTHREAD_COND_INITIALIZER
#define LOCK(mutex) pthread_mutex_lock(&(mutex))
#define UNLOCK(mutex) pthread_mutex_unlock(&(mutex))
#define LOCK_IF_FIXED(mutex) (void)(FIXED && LOCK(mutex))
#define UNLOCK_IF_FIXED(mutex) (void)(FIXED && UNLOCK(mutex))

static pthread_t started[256];
static int started_count;

// Each thread gets its number as its argument.
#define START(count, routine)                                                                     \
    for (int left = (count); left > 0; left--, started_count++)                                   \
    pthread_create(&started[started_count], NULL, routine, (void *)(intptr_t)started_count)

#define JOIN_ALL()                                                                                \
    while (started_count > 0)                                                                     \
    pthread_join(started[--started_count], NULL)

static inline struct timespec in_ms(clockid_t clock, long ms)
{
    struct timespec time;
    clock_gettime(clock, &time);
    long long ns = time.tv_nsec + ms * 1000000LL;
    time.tv_sec += ns / 1000000000;
    time.tv_nsec = ns % 1000000000;
    return time;
}

static inline long long now_ms(clockid_t clock)
{
    struct timespec time = in_ms(clock, 0);
    return time.tv_sec * 1000LL + time.tv_nsec / 1000000;
}
