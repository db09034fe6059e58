/*
 * Prints the file that provides pthread_mutex_lock to the whole process. It makes no such call of
 * its own, like a program that locks only through its libraries, so a linker is free to drop ours.
 */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <rsync.h>
#include <rsync_posix.h>
#include <stdio.h>

int main(void)
{
    Dl_info provider;
    if (!dladdr(dlsym(RTLD_DEFAULT, "pthread_mutex_lock"), &provider)) {
        return 1;
    }
    puts(provider.dli_fname);
    return 0;
}
