// Handlers, waits for signals, an alarm, full masks, and a SIGTRAP of the program's own.
#include "../common.h"
#include <signal.h>

static sem_t posted;
static volatile sig_atomic_t traps, has_rung, was_poked;
static sigset_t all;

static void handle(int signal)
{
    traps += signal == SIGTRAP;
    has_rung |= signal == SIGALRM;
    was_poked |= signal == SIGUSR2;
    if (signal == SIGUSR1)
        sem_post(&posted);
}

THREAD(await_signals)
{
    sigset_t set;
    int signal;
    pthread_sigmask(SIG_SETMASK, NULL, &set);
    assert(sigismember(&set, SIGTRAP));
    sigemptyset(&set);
    sigaddset(&set, SIGTERM);
    assert(sigwait(&set, &signal) == 0 && signal == SIGTERM);
    set = all;
    sigdelset(&set, SIGUSR2);
    while (!was_poked)
        sigsuspend(&set);
    kill(getpid(), SIGUSR1);
    return NULL;
}

int main(void)
{
    sigset_t set;
    sigfillset(&all);
    sem_init(&posted, 0, 0);
    struct sigaction action = {.sa_handler = handle, .sa_mask = all};
    for (int *signal = (int[]){SIGTRAP, SIGALRM, SIGUSR1, SIGUSR2, 0}; *signal; signal++)
        sigaction(*signal, &action, NULL);
    pthread_sigmask(SIG_SETMASK, &all, &set);
    START(1, await_signals);
    sigaddset(&set, SIGTERM);
    pthread_sigmask(SIG_SETMASK, &set, NULL);

    raise(SIGTRAP);
    kill(getpid(), SIGTERM);
    pthread_kill(started[0], SIGUSR2);
    while (sem_wait(&posted))
        assert(errno == EINTR);
    JOIN_ALL();
    alarm(100);
    assert(sleep(1000) > 800 && has_rung && traps == 1);
}
