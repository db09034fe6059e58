/* Error handling shared by the examples. */

#ifndef EXAMPLES_CHECK_H
#define EXAMPLES_CHECK_H

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Ends the program unless `call`, which returns 0 or an error number, succeeds. */
#define MUST(call)                                                                      \
    do {                                                                                \
        int error_ = (call);                                                            \
        if (error_ != 0) {                                                              \
            fprintf(stderr, "%s:%d: %s: %s\n", __FILE__, __LINE__, #call, strerror(error_)); \
            exit(EXIT_FAILURE);                                                         \
        }                                                                               \
    } while (0)

/* Ends the program unless `condition` holds. */
#define CHECK(condition)                                                                \
    do {                                                                                \
        if (!(condition)) {                                                             \
            fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #condition);     \
            exit(EXIT_FAILURE);                                                         \
        }                                                                               \
    } while (0)

#endif
