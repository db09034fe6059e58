/* A parent and its child take two shared mutexes in opposite orders. The child sees them at another
 * address. With an argument, the child ends while it holds one. */
#include "common.h"

struct shared {
    pthread_mutex_t orders;
    pthread_mutex_t stock;
    int arrived;
};

static void child(struct shared *inherited, int ends_early)
{
    struct shared *shared = mremap(inherited, 0, sizeof *shared, MREMAP_MAYMOVE);
    MUST(shared == MAP_FAILED);
    pthread_mutex_lock(&shared->stock); // @child-holds
    meet(&shared->arrived, 2);
    if (!ends_early) {
        pthread_mutex_lock(&shared->orders); // @child-waits
    }
    _exit(0);
}

int main(int argc, char **argv)
{
    (void)argv;
    struct shared *shared = shared_memory(sizeof *shared);
    pthread_mutexattr_t attributes = shared_attributes();
    MUST(pthread_mutex_init(&shared->orders, &attributes)); // @orders
    MUST(pthread_mutex_init(&shared->stock, &attributes));  // @stock
    if (fork() == 0) {
        child(shared, argc > 1);
    }
    pthread_mutex_lock(&shared->orders); // @parent-holds
    meet(&shared->arrived, 2);
    pthread_mutex_lock(&shared->stock); // @parent-waits
    return 1;
}
