/* Linked into programs that are run both on glibc and with a preload. */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { WRONG_LIBRARY = 99 };

/* The loader only warns of a bad preload, and the test would then pass on glibc. */
__attribute__((constructor)) static void require_preload(void)
{
    const char *wanted = getenv("LD_PRELOAD");
    if (wanted == NULL || *wanted == '\0')
        return;
    Dl_info provider;
    if (!dladdr(dlsym(RTLD_DEFAULT, "pthread_mutex_lock"), &provider) ||
        strcmp(provider.dli_fname, wanted) != 0) {
        fprintf(stderr, "pthread_mutex_lock does not come from %s\n", wanted);
        _exit(WRONG_LIBRARY);
    }
}
