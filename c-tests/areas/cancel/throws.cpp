// A signal handler throws out of a cancellation point. Nothing of the wait may stay behind.
#include "test.h"

namespace {

pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t condvar = PTHREAD_COND_INITIALIZER;
sem_t semaphore;

void lock_records(int command)
{
    struct flock whole = {F_WRLCK, SEEK_SET, 0, 0, 0};
    CHECK_SYS(fcntl(open_named("records", O_RDWR), command, &whole));
}

void wait_on_condvar()
{
    CHECK_OK(pthread_mutex_lock(&mutex));
    while (true)
        CHECK_OK(pthread_cond_wait(&condvar, &mutex));
}

const struct Wait {
    const char *name;
    void (*block)();
    const char *options;
    bool glibc_leaves_a_handler;
} waits[] = {
    {"record_lock", [] { lock_records(F_SETLKW); }, nullptr, false},
    {"record_lock+table", [] { lock_records(F_SETLKW); }, "shm_locks=%s", false},
    {"record_lock+watched", [] { lock_records(F_OFD_SETLKW); }, "deadlock=report", false},
    {"semaphore", [] { sem_wait(&semaphore); }, nullptr, true},
    {"condvar", wait_on_condvar, nullptr, true},
};

[[gnu::noinline]] void overwrite_dead_frames()
{
    char bytes[1 << 15];
    memset(bytes, 0xff, sizeof bytes);
    asm volatile("" : : "r"(bytes) : "memory");
}

int be_thrown_out_then_exit(void *wait)
{
    try {
        static_cast<const Wait *>(wait)->block();
        FAIL("the wait ended");
    } catch (int) {
    }
    int type;
    CHECK_OK(pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &type));
    overwrite_dead_frames();
    // This runs every handler that is still registered.
    CHECK_OK(pthread_cancel(pthread_self()));
    if (type == PTHREAD_CANCEL_DEFERRED || !on_library())
        pthread_testcancel();
    FAIL("the thread stayed asynchronously cancellable");
}

} // namespace

TEST_EACH(out_of_a_wait, waits, with_options(variant->options),
          glibc_differs(variant->glibc_leaves_a_handler ? "leaves its clean-up handler registered" : nullptr,
                        "died of SIGSEGV"))
{
    CHECK_SYS(sem_init(&semaphore, 0, 0));
    lock_records(F_OFD_SETLK);
    handle_signal(SIGUSR1, [](int) { throw 1; }, 0);
    task *thread = blocked(start_thread(be_thrown_out_then_exit, const_cast<Wait *>(variant)));
    send_signal(thread, SIGUSR1);
    CHECK_EQ(finish(thread), TASK_CANCELLED);
    CHECK_OK(pthread_cond_destroy(&condvar));
}
