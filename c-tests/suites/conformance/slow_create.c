/* Some tests install their signal handlers in one new thread while the next already sends the
 * signals. Linked with --wrap=pthread_create, this gives each thread the time to set itself up. */
#include <pthread.h>
#include <unistd.h>

int __real_pthread_create(pthread_t *, const pthread_attr_t *, void *(*)(void *), void *);

int __wrap_pthread_create(pthread_t *thread, const pthread_attr_t *attributes,
                          void *(*start)(void *), void *argument)
{
    int error = __real_pthread_create(thread, attributes, start, argument);
    sleep(1);
    return error;
}
