/* Tools such as libfaketime and the sanitizers wrap some calls and pass them on. Here the program
 * does, since it comes before every library. */
#include "objects.h"

#include <dlfcn.h>

static int wrapped_calls;

int pthread_cond_timedwait(pthread_cond_t *condvar, pthread_mutex_t *mutex,
                           const struct timespec *deadline)
{
    __typeof__(pthread_cond_timedwait) *next = dlvsym(RTLD_NEXT, __func__, "GLIBC_2.3.2");
    ADD(wrapped_calls, 1);
    return next(condvar, mutex, deadline);
}

int old_rdlock(pthread_rwlock_t *);
__asm__(".symver old_rdlock, __pthread_rwlock_rdlock@GLIBC_2.2.5");

int pthread_rwlock_rdlock(pthread_rwlock_t *rwlock)
{
    CHECK_EQ(ADD(wrapped_calls, 1), 1);
    return old_rdlock(rwlock);
}

int sem_clockwait(sem_t *semaphore, clockid_t clock, const struct timespec *deadline)
{
    __typeof__(sem_clockwait) *next = dlsym(RTLD_NEXT, __func__);
    ADD(wrapped_calls, 1);
    return next(semaphore, clock, deadline);
}

static void require_versions(void)
{
    if (on_library() && system(formatted("grep -q 'Linker: LLD' '%s'", library_path())) != 0)
        skip_case("needs a library that lld linked");
}

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t condvar = PTHREAD_COND_INITIALIZER;

static int wait_through_the_wrapper(void *)
{
    struct timespec deadline = in_ms(CLOCK_REALTIME, wait_limit_ms());
    CHECK_OK(pthread_mutex_lock(&mutex));
    CHECK_OK(pthread_cond_timedwait(&condvar, &mutex, &deadline));
    return pthread_mutex_unlock(&mutex);
}

TEST(wait_passed_on_by_version_hears_a_direct_signal)
{
    require_versions();
    struct task *waiter = start_thread(wait_through_the_wrapper, NULL);
    WAIT_UNTIL(LOAD(wrapped_calls) == 1);
    CHECK_OK(pthread_mutex_lock(&mutex));
    CHECK_OK(pthread_cond_signal(&condvar));
    CHECK_OK(pthread_mutex_unlock(&mutex));
    CHECK_OK(finish(waiter));
}

static const struct named calls_with_two_versions[] = {
    {"pthread_cond_init"},      {"pthread_cond_destroy"}, {"pthread_cond_signal"},
    {"pthread_cond_broadcast"}, {"pthread_cond_wait"},    {"pthread_cond_timedwait"},
};

TEST_EACH(every_version_is_the_same_function, calls_with_two_versions, library_only())
{
    require_versions();
    void *plain = dlsym(RTLD_NEXT, variant->name);
    CHECK(plain != NULL);
    CHECK(dlvsym(RTLD_NEXT, variant->name, "GLIBC_2.2.5") == plain);
    CHECK(dlvsym(RTLD_NEXT, variant->name, "GLIBC_2.3.2") == plain);
}

TEST(call_passed_on_to_its_old_name_does_not_come_back)
{
    pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
    CHECK_OK(pthread_rwlock_rdlock(&rwlock));
    CHECK_ERROR(pthread_rwlock_trywrlock(&rwlock), EBUSY);
}

/* A wrapper that shifts deadlines would otherwise shift this one twice. */
TEST(wrapper_sees_no_call_that_the_program_did_not_make)
{
    sem_t semaphore;
    struct timespec long_ago = {0, 0};
    CHECK_SYS(sem_init(&semaphore, 0, 0));
    CHECK_ERRNO(sem_timedwait(&semaphore, &long_ago), ETIMEDOUT);
    CHECK_EQ(wrapped_calls, 0);
}
