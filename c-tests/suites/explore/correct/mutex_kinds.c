// Every kind of mutex keeps its behaviour, in plain, try and timed calls.
#include "../common.h"

static pthread_mutex_t mutexes[6];
static int counts[6];

THREAD(use_all)
{
    for (int kind = 0; kind < 6; kind++) {
        long long start = now_ms(CLOCK_MONOTONIC);
        struct timespec deadline = in_ms(CLOCK_MONOTONIC, 10);
        if (INDEX == 0)
            assert(LOCK(mutexes[kind]) == 0);
        else if (INDEX == 1)
            while (pthread_mutex_trylock(&mutexes[kind]) == EBUSY)
                ;
        else if (pthread_mutex_clocklock(&mutexes[kind], CLOCK_MONOTONIC, &deadline) == ETIMEDOUT)
            assert(now_ms(CLOCK_MONOTONIC) >= start + 10 && LOCK(mutexes[kind]) == 0);
        counts[kind]++;
        if (kind == PTHREAD_MUTEX_RECURSIVE)
            assert(LOCK(mutexes[kind]) == 0 && UNLOCK(mutexes[kind]) == 0);
        if (kind == PTHREAD_MUTEX_ERRORCHECK)
            assert(LOCK(mutexes[kind]) == EDEADLK && pthread_mutex_trylock(&mutexes[kind]) == EBUSY);
        assert(UNLOCK(mutexes[kind]) == 0);
    }
    assert(UNLOCK(mutexes[PTHREAD_MUTEX_ERRORCHECK]) == EPERM);
    return NULL;
}

THREAD(die_holding)
{
    if (LOCK(mutexes[4]) == EOWNERDEAD)
        pthread_mutex_consistent(&mutexes[4]);
    return NULL;
}

THREAD(unlock_for_main)
{
    assert(UNLOCK(mutexes[0]) == 0);
    return NULL;
}

int main(void)
{
    for (int kind = 0; kind < 6; kind++) {
        pthread_mutexattr_t attributes;
        pthread_mutexattr_init(&attributes);
        pthread_mutexattr_settype(&attributes, kind < 4 ? kind : 0);
        pthread_mutexattr_setrobust(&attributes, kind == 4);
        pthread_mutexattr_setprotocol(&attributes, kind == 5 ? PTHREAD_PRIO_INHERIT : PTHREAD_PRIO_NONE);
        pthread_mutex_init(&mutexes[kind], &attributes);
    }
    START(3, use_all);
    JOIN_ALL();
    for (int kind = 0; kind < 6; kind++)
        assert(counts[kind] == 3);

    START(2, die_holding);
    JOIN_ALL();
    assert(LOCK(mutexes[4]) == EOWNERDEAD);

    struct timespec deadline = in_ms(CLOCK_REALTIME, 3600000), malformed = {0, -1};
    LOCK(mutexes[0]);
    assert(pthread_mutex_timedlock(&mutexes[0], &malformed) == EINVAL);
    assert(pthread_mutex_timedlock(&mutexes[0], &deadline) == ETIMEDOUT);
    START(1, unlock_for_main);
    assert(LOCK(mutexes[0]) == 0);
}
