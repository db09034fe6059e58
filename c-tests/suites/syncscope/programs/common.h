/* What the programs under syncscope's tests share. A comment such as "@taken" marks a line that a
 * test expects in a report. */
#pragma once

#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define MUST(call)                                                  \
    do {                                                            \
        if ((call) != 0) {                                          \
            fprintf(stderr, "%s:%d: failed\n", __FILE__, __LINE__); \
            exit(3);                                                \
        }                                                           \
    } while (0)

/* Longer than syncscope takes to report a deadlock. */
#define LONG_MS 2500

/* The thread inherits its name, and so has it before its first lock. */
static inline pthread_t start(const char *name, void *(*body)(void *), void *argument)
{
    pthread_t thread;
    char own_name[16];
    MUST(prctl(PR_GET_NAME, own_name) || prctl(PR_SET_NAME, name));
    MUST(pthread_create(&thread, NULL, body, argument));
    MUST(prctl(PR_SET_NAME, own_name));
    return thread;
}

static inline void finish(pthread_t thread)
{
    MUST(pthread_join(thread, NULL));
}

static inline void sleep_ms(long milliseconds)
{
    struct timespec left = {milliseconds / 1000, milliseconds % 1000 * 1000000};
    while (nanosleep(&left, &left) != 0) {
    }
}

static inline struct timespec in_seconds(int seconds)
{
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += seconds;
    return deadline;
}

/* A meeting point that makes no call that syncscope sees. */
static inline void meet(int *arrived, int count)
{
    __atomic_add_fetch(arrived, 1, __ATOMIC_SEQ_CST);
    while (__atomic_load_n(arrived, __ATOMIC_SEQ_CST) < count) {
        sleep_ms(1);
    }
}

static inline void *shared_memory(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    MUST(memory == MAP_FAILED);
    return memory;
}

static inline pthread_mutexattr_t shared_attributes(void)
{
    pthread_mutexattr_t attributes;
    MUST(pthread_mutexattr_init(&attributes));
    MUST(pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED));
    return attributes;
}

/* A thread that is never blocked, so that a process is not "all blocked". */
static inline void *heartbeat(void *unused)
{
    for (;;) {
        sleep_ms(50);
    }
    return unused;
}

struct scenario {
    const char *name;
    void (*play)(void);
};

#define SCENARIO(function) {#function, function}

/* Defines main, which plays the scenario that the first argument names. */
#define PLAY(...)                                                                       \
    int main(int argc, char **argv)                                                     \
    {                                                                                   \
        static const struct scenario all[] = {__VA_ARGS__};                             \
        for (size_t index = 0; argc > 1 && index < sizeof all / sizeof *all; index++) { \
            if (strcmp(argv[1], all[index].name) == 0) {                                \
                all[index].play();                                                      \
                return 0;                                                               \
            }                                                                           \
        }                                                                               \
        return 2;                                                                       \
    }
