/* What the parts of the harness share. */
#ifndef INTERNAL_H
#define INTERNAL_H

#include "test.h"

/* The supervisor tells a case's processes these through the environment. */
#define DIRECTORY_VARIABLE "C_TEST_DIRECTORY"
#define LIBRARY_VARIABLE "C_TEST_LIBRARY"

/* Later than any case's time limit. The library still makes the same system calls. */
#define LATE_RECHECKS "recheck=1000000"

#define NO_REALTIME "needs real-time scheduling rights"

struct test_case {
    const char *name;
    void (*body)(const void *);
    const void *variant;
    int seconds;
    bool is_dropped;
    bool library_only;
    bool needs_rechecks;
    const char *glibc_difference;
    const char *glibc_symptom;
    const char *options;
};

/* Shared by the supervisor and every process of one case. */
struct verdict {
    pid_t leader;
    int wait_limit_ms;
    char symptom[200]; /* Of the failure that is expected of glibc. */
    int failed;
    int completed;
    char skip_reason[200];
};

extern struct verdict *verdict;
void map_verdict(void);

/* Executes this program with `mode name argument`, preloading the library or not. */
__attribute__((noreturn)) void exec_self(const char *mode, const char *name, const char *argument,
                                         bool with_library);

/* Runs a case in a process group of its own, and prints the outcome. False if it failed. */
bool supervise(const struct test_case *test, const char *label);

#endif
