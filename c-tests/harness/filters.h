/* Making chosen system calls fail. A filter binds the calling thread for the rest of its life. */
#ifndef FILTERS_H
#define FILTERS_H

#include "test.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#define LOAD_FIELD(field) \
    (struct sock_filter) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define INSTALL(rules) install_filter(&(struct sock_fprog){COUNT_OF(rules), rules}, 0)

/* How filters are installed. The library cannot see UNSEEN, as with a filter that is inherited. */
static enum route { BY_PRCTL, BY_SYSCALL, BY_INSTRUCTION_AFTER_PRCTL, UNSEEN } filter_route;

static inline long by_instruction(long number, long first, long second, long third)
{
    register long fourth __asm__("r10") = 0;
    register long fifth __asm__("r8") = 0;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(first), "S"(second), "d"(third), "r"(fourth), "r"(fifth)
                     : "rcx", "r11", "memory");
    return number;
}

static inline void install_filter(struct sock_fprog *filter, long flags)
{
    if (filter_route == BY_PRCTL || filter_route == BY_INSTRUCTION_AFTER_PRCTL)
        CHECK_SYS(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    else
        CHECK_EQ(by_instruction(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0), 0);
    if (filter_route == BY_PRCTL)
        CHECK_SYS(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, filter));
    else if (filter_route == BY_SYSCALL)
        CHECK_SYS(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, filter));
    else
        CHECK_EQ(by_instruction(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, (long)filter), 0);
}

/* Gives `answer`, a SECCOMP_RET_* value, to the calls whose masked argument equals `value`. */
static inline void answer_calls_with(int call, int argument, unsigned mask, unsigned value,
                                     unsigned answer)
{
    struct sock_filter rules[] = {
        LOAD_FIELD(nr),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 4),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args) + 8 * argument),
        BPF_STMT(BPF_ALU | BPF_AND | BPF_K, mask),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, answer),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    INSTALL(rules);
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
