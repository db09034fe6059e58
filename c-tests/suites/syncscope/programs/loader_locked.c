/* Leaves its folder and loads its argument: this file as a plug-in, whose constructor deadlocks. */

#include <dlfcn.h>
#include <pthread.h>
#include <unistd.h>

#ifdef PLUGIN
__attribute__((constructor)) static void relock(void)
{
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&lock);
    pthread_mutex_lock(&lock);
}
#else
int main(int count, char **arguments)
{
    return count != 2 || chdir("/") != 0 || dlopen(arguments[1], RTLD_NOW) == NULL;
}
#endif
