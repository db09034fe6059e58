/* Usage: load FILE...
 * Opens each with dlopen, and prints how many it could. Then makes a wait through the last. */
#include <dlfcn.h>
#include <errno.h>
#include <semaphore.h>
#include <stdio.h>
#include <time.h>

int main(int count, char **arguments)
{
    void *library = NULL;
    int loaded = 0;
    while (loaded + 1 < count && (library = dlopen(arguments[loaded + 1], RTLD_NOW)) != NULL)
        loaded++;
    printf("%d\n", loaded);
    if (library == NULL) {
        fprintf(stderr, "%s\n", dlerror());
        return 1;
    }
    __typeof__(sem_init) *init = dlsym(library, "sem_init");
    __typeof__(sem_timedwait) *wait = dlsym(library, "sem_timedwait");
    sem_t semaphore;
    if (init(&semaphore, 0, 0) == 0 && wait(&semaphore, &(struct timespec){1, 0}) == -1 &&
        errno == ETIMEDOUT)
        return 0;
    perror("the wait did not time out");
    return 1;
}
