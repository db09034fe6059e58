/* A preload that spoils glibc in the way that FAULT names, to show that the soak notices. */
#include <dlfcn.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static int (*real_lock)(pthread_mutex_t *);
static int (*real_barrier_wait)(pthread_barrier_t *);
static const char *fault;

__attribute__((constructor)) static void set_up(void)
{
    real_lock = dlsym(RTLD_NEXT, "pthread_mutex_lock");
    real_barrier_wait = dlsym(RTLD_NEXT, "pthread_barrier_wait");
    fault = getenv("FAULT");
}

static bool is_fault(const char *name)
{
    return fault != NULL && strcmp(fault, name) == 0;
}

int pthread_mutex_lock(pthread_mutex_t *mutex)
{
    if (is_fault("no-exclusion") && mutex->__data.__kind == PTHREAD_MUTEX_NORMAL)
        return 0;
    return real_lock(mutex);
}

/* The first thread out of a barrier oversleeps, as if its wake-up had been lost; or it stays
 * runnable, as on an overloaded machine. */
int pthread_barrier_wait(pthread_barrier_t *barrier)
{
    static atomic_flag struck;
    int result = real_barrier_wait(barrier);
    if (!atomic_flag_test_and_set(&struck)) {
        if (is_fault("late-wake-up"))
            usleep(1500000);
        while (is_fault("lost-wake-up"))
            pause();
        for (time_t start = time(NULL); is_fault("no-cpu") && time(NULL) < start + 2;)
            sched_yield();
        while (is_fault("endless-spin"))
            sched_yield();
    }
    return result;
}
