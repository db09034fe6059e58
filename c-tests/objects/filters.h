/* Making chosen system calls fail. A filter binds the calling thread for the rest of its life. */
#ifndef FILTERS_H
#define FILTERS_H

#include "test.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

/* Gives `answer`, a SECCOMP_RET_* value, to the calls whose masked argument equals `value`. */
static inline void answer_calls_with(int call, int argument, unsigned mask, unsigned value,
                                     unsigned answer)
{
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 4),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args) + 8 * argument),
        BPF_STMT(BPF_ALU | BPF_AND | BPF_K, mask),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, answer),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    CHECK_SYS(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    CHECK_SYS(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
                    &(struct sock_fprog){COUNT_OF(rules), rules}));
}

static inline void answer_calls(int call, unsigned answer)
{
    answer_calls_with(call, 0, 0, 0, answer);
}

static inline void refuse_calls(int call, int error)
{
    answer_calls(call, SECCOMP_RET_ERRNO | error);
}

#endif
