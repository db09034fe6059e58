/* How much stack `fcntl` takes. A signal handler may have very little. */
#include "records.h"

#include <ucontext.h>

/* With the kernel's frame of up to 3.5 KB, this fits the classic SIGSTKSZ of 8 KB. */
enum { MOST_BYTES = 4096, PAINT = 0xa5 };

static struct {
    int fd;
    int command;
    struct flock lock;
    int error;
    unsigned char *top;
} call;

static void make_call(void)
{
    call.top = __builtin_frame_address(0);
    call.error = error_of(fcntl(call.fd, call.command, &call.lock));
}

/* Like `control`, on a painted stack. */
static int measured(int fd, int command, int type, off_t start, off_t length)
{
    static unsigned char stack[1 << 16];
    ucontext_t caller;
    ucontext_t callee;
    /* The dynamic loader takes stack of its own to bind a call. */
    CHECK_ERRNO(fcntl(-1, F_GETFD), EBADF);
    call.fd = fd;
    call.command = command;
    call.lock = (struct flock){.l_type = type, .l_start = start, .l_len = length};
    CHECK_SYS(getcontext(&callee));
    callee.uc_stack = (stack_t){.ss_sp = memset(stack, PAINT, sizeof stack), .ss_size = sizeof stack};
    callee.uc_link = &caller;
    makecontext(&callee, make_call, 0);
    CHECK_SYS(swapcontext(&caller, &callee));
    unsigned char *deepest = stack;
    while (*deepest == PAINT)
        deepest++;
    printf("%td bytes\n", call.top - deepest);
    CHECK_LE(call.top - deepest, MOST_BYTES);
    return call.error;
}

static const struct {
    const char *name;
    int flags;
    int command;
} joiners[] = {{"process", O_RDWR, F_SETLK},
               {"description", O_RDWR, F_OFD_SETLK},
               {"write_only_process", O_WRONLY, F_SETLK},
               {"write_only_description", O_WRONLY, F_OFD_SETLK}};

/* The first table of a process comes with a sweep, here of a table that is unmapped but in use. */
TEST_EACH(making_a_table, joiners, ON_TABLE)
{
    start_holder_without_the_library();
    for (int file = 0; file < 2; file++) {
        int fd = open_named(formatted("new%d", file), variant->flags);
        CHECK_OK(measured(fd, variant->command, F_WRLCK, 0, 1));
        CHECK_OK(measured(fd, variant->command, F_UNLCK, 0, 1));
        CHECK_SYS(close(fd));
    }
}

/* The outsider's lock hides the tokens, so /proc/locks is read. */
TEST_EACH(joining_a_table, joiners, ON_TABLE)
{
    struct holder *outsider = start_holder(kernel_lock, F_RDLCK, 0, 0);
    kill_process(start_holder(try_lock, F_WRLCK, 1, 1)->task);
    start_holder(try_lock, F_WRLCK, 0, 1);
    int fd = open_named("file", variant->flags);
    CHECK_OK(measured(fd, F_GETLK, F_WRLCK, 0, 1));
    CHECK_ERROR(measured(fd, variant->command, F_WRLCK, 0, 1), EAGAIN);
    if (variant->flags == O_WRONLY) {
        /* Its token would be a write lock, beneath the outsider's. */
        CHECK_ERROR(measured(fd, variant->command, F_WRLCK, 1, 1), EAGAIN);
        release(outsider);
    }
    CHECK_OK(measured(fd, variant->command, F_WRLCK, 1, 1));
}

TEST(large_trees, ON_TABLE)
{
    int fd = open_file();
    for (int range = 0; range < 20000; range++)
        CHECK_OK((range < 130 ? measured : control)(fd, F_SETLK, F_WRLCK, 2 * range, 1));
    CHECK_OK(measured(fd, F_SETLK, F_RDLCK, 11111, 22222));
    CHECK_OK(measured(fd, F_SETLK, F_UNLCK, 0, 0));
}

TEST(growing_with_no_descriptor_free, ON_TABLE)
{
    int fd = open_locked(F_WRLCK, 0, 1);
    use_up_descriptors(32);
    for (int range = 1; range < 300; range++)
        CHECK_OK(measured(fd, F_SETLK, F_WRLCK, 2 * range, 1));
}

TEST(waiting_and_finding_a_deadlock, ON_TABLE)
{
    int second = open_named("second", O_RDWR);
    start_holder(kernel_lock, F_RDLCK, 0, 0);
    CHECK_OK(try_lock(open_file(), F_WRLCK, 0, 1));
    start_queued(1, hold_second_and_want_file, NULL);
    start_thread(idle_for_ever, NULL);
    CHECK_ERROR(measured(second, F_SETLKW, F_WRLCK, 0, 1), EDEADLK);
    use_up_descriptors(32);
    CHECK_ERROR(measured(second, F_SETLKW, F_WRLCK, 0, 1), EDEADLK);
}

TEST(finding_a_hidden_token_with_no_descriptor_free, ON_TABLE)
{
    start_holder(kernel_lock, F_RDLCK, 0, 0);
    start_holder(try_lock, F_WRLCK, 0, 1);
    int fd = open_file();
    CHECK_ERROR(measured(fd, F_SETLK, F_WRLCK, 0, 1), EAGAIN);
    use_up_descriptors(32);
    CHECK_ERROR(measured(fd, F_SETLK, F_WRLCK, 0, 1), EAGAIN);
}

TEST(explaining_damage, ON_TABLE)
{
    uint32_t bystander = getppid();
    start_holder(try_lock, F_WRLCK, 0, 1);
    CHECK_EQ(pwrite(open_table(), &bystander, sizeof bystander, TABLE_LATCH), sizeof bystander);
    CHECK_ERROR(measured(open_file(), F_SETLK, F_WRLCK, 1, 1), ENOLCK);
}

TEST(searching_the_folders_for_a_link, library_only(), with_options("shm_locks=%s/in"))
{
    const char *folder = case_path("in");
    for (int level = 0; level < 18; level++, folder = formatted("%s/in", folder))
        CHECK_SYS(mkdir(folder, 0700));
    int fd = open_file();
    CHECK_OK(measured(fd, F_SETLK, F_WRLCK, 0, 1));
    CHECK_SYS(link(case_path("file"), case_path("second")));
    CHECK_OK(measured(fd, F_SETLK, F_WRLCK, 0, 1));
}

static void lock_in_handler(int)
{
    call.error = try_lock(call.fd, F_WRLCK, 0, 1);
}

TEST_EACH(a_small_signal_stack_is_enough, engines, ON_EACH_ENGINE)
{
    long page = sysconf(_SC_PAGESIZE);
    size_t size = sysconf(_SC_MINSIGSTKSZ) + MOST_BYTES + 256;
    char *memory = private_memory(4 * page + size);
    CHECK_SYS(mprotect(memory, 4 * page, PROT_NONE));
    CHECK_SYS(sigaltstack(&(stack_t){.ss_sp = memory + 4 * page, .ss_size = size}, NULL));
    CHECK_ERRNO(fcntl(-1, F_GETFD), EBADF);
    call.fd = open_file();
    handle_signal(SIGUSR1, lock_in_handler, SA_ONSTACK);
    CHECK_SYS(raise(SIGUSR1));
    CHECK_OK(call.error);
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), EAGAIN);
}
