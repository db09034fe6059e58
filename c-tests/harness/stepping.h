/* Runs a thread one instruction at a time, to try an event at every point of a call. */
#ifndef STEPPING_H
#define STEPPING_H

/* From now on, `between_instructions` runs in a signal handler after each one. */
void start_stepping(void (*between_instructions)(void));
void stop_stepping(void);

#endif
