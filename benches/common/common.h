/* What the C workloads and the simulation share. benches/README.md has the workloads' protocol. */
#ifndef BENCH_COMMON_H
#define BENCH_COMMON_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/types.h>

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

__attribute__((noreturn, format(printf, 1, 2))) void die(const char *format, ...);
__attribute__((format(printf, 1, 2))) char *format_text(const char *format, ...);
int parse_number(const char *option, const char *text, long limit);
uint64_t now_ns(void);
int cpu_count(void);

/* Forks a child that cannot outlive its parent. */
pid_t fork_dependent(void);

/* Exits unless the function comes from the file in LD_PRELOAD, or from glibc if there is none. The
 * loader only warns of a bad preload, and a call that a library lacks goes quietly to glibc. */
void require_from_peer(const char *name, void *address);

/* Prints a line of `list`. A target of 0 is none. */
void list_cell(const char *name, int threads, const char *metric, double target, double length,
               const char *flags, const char *description);

/* For each line of input, prints the nanoseconds for one operation that `measure` gives. */
void serve(double (*measure)(void));

/* Nanoseconds for one call of `step`, over about this many milliseconds. */
double time_steps(void (*step)(void), int milliseconds);

#endif
