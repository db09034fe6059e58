/* Uses of a private condvar that POSIX leaves undefined, and that programs survive on glibc. */
#include "objects.h"

struct scene {
    pthread_mutex_t mutex;
    pthread_cond_t condvar;
    bool is_open;
};

static int poll_briefly(void *argument)
{
    struct scene *scene = argument;
    for (int i = 0; i < 1000; i++) {
        CHECK_OK(pthread_mutex_lock(&scene->mutex));
        struct timespec soon = in_us(CLOCK_REALTIME, 50);
        int result = pthread_cond_timedwait(&scene->condvar, &scene->mutex, &soon);
        CHECK(result == 0 || result == ETIMEDOUT);
        CHECK_OK(pthread_mutex_unlock(&scene->mutex));
    }
    return 0;
}

static int poll_on_a_stack_of_its_own(void *scene)
{
    static volatile size_t depth;
    depth = 4096 * (size_t)(1 + getpid() % 64);
    char gap[depth];
    memset(gap, 0xa5, depth);
    int result = poll_briefly(scene);
    for (size_t i = 0; i < depth; i++)
        CHECK_EQ(((volatile char *)gap)[i], (char)0xa5);
    return result;
}

/* No signal crosses between the processes, but their time limits keep them going. */
TEST(processes_poll_one_that_lacks_the_attribute)
{
    struct scene *scene = SHARED(struct scene);
    init_mutex(&scene->mutex, &(struct mutex_kind){.shared = true});
    struct task *processes[3];
    for (size_t i = 0; i < COUNT_OF(processes); i++)
        processes[i] = start_process(poll_on_a_stack_of_its_own, scene);
    for (size_t i = 0; i < COUNT_OF(processes); i++)
        CHECK_OK(finish(processes[i]));
}

static int wait_until_open(void *argument)
{
    struct scene *scene = argument;
    CHECK_OK(pthread_mutex_lock(&scene->mutex));
    while (!scene->is_open)
        CHECK_OK(pthread_cond_wait(&scene->condvar, &scene->mutex));
    return pthread_mutex_unlock(&scene->mutex);
}

TEST(a_copy_has_none_of_the_waiters)
{
    static struct scene scene;
    struct task *waiter = start_thread(wait_until_open, &scene);
    wait_until_blocked(waiter);
    pthread_cond_t copy = scene.condvar;
    pthread_attr_t attributes;
    void *stack;
    size_t size;
    CHECK_OK(pthread_getattr_np(waiter->thread, &attributes));
    CHECK_OK(pthread_attr_getstack(&attributes, &stack, &size));
    CHECK_OK(pthread_mutex_lock(&scene.mutex));
    scene.is_open = true;
    CHECK_OK(pthread_cond_signal(&scene.condvar));
    CHECK_OK(pthread_mutex_unlock(&scene.mutex));
    CHECK_OK(finish(waiter));
    CHECK_SYS(mprotect(stack, size, PROT_NONE));
    CHECK_OK(pthread_cond_broadcast(&copy));
}
