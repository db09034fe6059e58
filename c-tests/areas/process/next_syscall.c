/* Other preloads wrap `syscall` and `prctl` too, and must see the calls wherever they stand. */
#include "launch.h"

#include <linux/futex.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

ROLE(call)
{
    int word = 0;
    CHECK_EQ(syscall(SYS_getpid), 42);
    CHECK_EQ(syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, NULL), 42);
    CHECK_EQ(prctl(PR_GET_DUMPABLE), PR_GET_DUMPABLE + 42);
    return 0;
}

static int call_with(void *preload)
{
    CHECK_SYS(setenv("LD_PRELOAD", preload, 1));
    execl("/proc/self/exe", "role", "--role", "call", "", implementation_name(), NULL);
    FAIL("cannot execute the test program: %m");
}

TEST(a_wrapper_before_or_after_us_gets_the_calls)
{
    const char *wrapper = fixture("syscall_wrapper.so");
    CHECK_OK(in_process(call_with, formatted("%s %s", ours(), wrapper)));
    CHECK_OK(in_process(call_with, formatted("%s %s", wrapper, ours())));
}
