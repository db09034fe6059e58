/* Runs a body in a thread with the least stack that a program can ask for. */
#ifndef SMALL_STACK_H
#define SMALL_STACK_H

#include "test.h"

static inline pthread_t start_on_smallest_stack(void *(*body)(void *), void *argument)
{
    pthread_attr_t attributes;
    pthread_t thread;
    CHECK_OK(pthread_attr_init(&attributes));
    CHECK_OK(pthread_attr_setstacksize(&attributes, PTHREAD_STACK_MIN));
    CHECK_OK(pthread_create(&thread, &attributes, body, argument));
    return thread;
}

static inline void on_smallest_stack(void *(*body)(void *), void *argument)
{
    CHECK_OK(pthread_join(start_on_smallest_stack(body, argument), NULL));
}

#endif
