#include "stepping.h"

#include "test.h"

#include <ucontext.h>

enum { TRAP_FLAG = 0x100 };

static void (*volatile step_action)(void);

static void on_trap(int, siginfo_t *, void *context)
{
    int saved_errno = errno;
    if (step_action != NULL)
        step_action();
    greg_t *flags = &((ucontext_t *)context)->uc_mcontext.gregs[REG_EFL];
    *flags = step_action != NULL ? *flags | TRAP_FLAG : *flags & ~TRAP_FLAG;
    errno = saved_errno;
}

void start_stepping(void (*between_instructions)(void))
{
    struct sigaction action = {.sa_sigaction = on_trap, .sa_flags = SA_SIGINFO};
    CHECK_SYS(sigaction(SIGTRAP, &action, NULL));
    step_action = between_instructions;
    __asm__ volatile("int3" ::: "memory");
}

void stop_stepping(void)
{
    step_action = NULL;
}

int stop_at;
static int steps;
static void (*interruption)(void);

static void count_step(void)
{
    if (steps++ == stop_at)
        interruption();
}

bool interrupt(int (*call)(void *), void *argument, void (*event)(void), int *result)
{
    steps = 0;
    interruption = event;
    start_stepping(count_step);
    *result = call(argument);
    stop_stepping();
    return steps > stop_at++;
}
