/* Runs a thread one instruction at a time, to try an event at every point of a call. */
#ifndef STEPPING_H
#define STEPPING_H

#include <stdbool.h>

/* From now on, `between_instructions` runs in a signal handler after each one. */
void start_stepping(void (*between_instructions)(void));
void stop_stepping(void);

/* Makes the call, and runs `event` after `stop_at` of its instructions; then raises that by one.
 * False once the call is too short to be interrupted. */
extern int stop_at;
bool interrupt(int (*call)(void *), void *argument, void (*event)(void), int *result);

#endif
