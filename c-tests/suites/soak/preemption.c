/* Suspends workers at arbitrary instructions, thousands of times a second. The scheduler does so too
 * rarely to open a window of a few instructions, or to make threads meet on a machine with few CPUs.
 *
 * Only a worker that is making progress sets its timer, so the signals cannot keep rousing one whose
 * wake-up was lost. */
#include "soak.h"

#include <signal.h>

static _Thread_local timer_t timer;
static _Thread_local volatile sig_atomic_t is_timer_set;

static void step_aside(int number)
{
    (void)number;
    int saved = errno;
    pause_us(1);
    is_timer_set = false;
    errno = saved;
}

void start_preemption(void)
{
    OK(sigaction(SIGUSR2, &(struct sigaction){.sa_handler = step_aside, .sa_flags = SA_RESTART}, NULL));
    struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGUSR2};
    event._sigev_un._tid = gettid();
    OK(timer_create(CLOCK_MONOTONIC, &event, &timer));
}

void maybe_preempt_soon(struct slot *self)
{
    if (!board->mix.preempts || is_timer_set)
        return;
    is_timer_set = true;
    struct itimerspec soon = {.it_value.tv_nsec = 5000 + draw(self, 40000)};
    OK(timer_settime(timer, 0, &soon, NULL));
}

void stop_preemption(void)
{
    OK(timer_delete(timer));
}
