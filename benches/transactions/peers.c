/* Plain accesses: under mutexes, or instrumented by GCC for libitm. */
#include "../../examples-c/check.h"
#include "workload.h"

typedef void *context_t;
#define load(context, word) ((void)(context), *(word))
#define store(context, word, value) (*(word) = (value))
#define allocate(context, size) malloc(size)
#define release(context, block) free(block)
#include "operations.h"

void with_one_mutex(struct operation *operation)
{
    static _Alignas(128) pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    MUST(pthread_mutex_lock(&mutex));
    operation->found = perform(NULL, operation);
    MUST(pthread_mutex_unlock(&mutex));
}

void with_slot_mutexes(struct operation *operation)
{
    struct slot *first = operation->slot, *second = operation->to;
    if (second != NULL && second < first)
        first = operation->to, second = operation->slot;
    MUST(pthread_mutex_lock(&first->mutex));
    if (second != NULL)
        MUST(pthread_mutex_lock(&second->mutex));
    operation->found = perform(NULL, operation);
    if (second != NULL)
        MUST(pthread_mutex_unlock(&second->mutex));
    MUST(pthread_mutex_unlock(&first->mutex));
}

/* A copy on the stack spares libitm instrumented reads of the operation. */
void with_libitm(struct operation *operation)
{
    const struct operation copy = *operation;
    bool found;
    __transaction_atomic {
        found = perform(NULL, &copy);
    }
    operation->found = found;
}
