// glibc's own locks: streams, the heap, and a stream that calls back into the program.
#include "../common.h"

MUTEX(lock);
static FILE *stream;
static size_t written;

static ssize_t count(__attribute__((unused)) void *cookie, __attribute__((unused)) const char *text, size_t size)
{
    LOCK(lock);
    written += size;
    UNLOCK(lock);
    return size;
}

THREAD(print)
{
    char *text = strdup("abc");
    flockfile(stdout);
    printf("%d", INDEX);
    LOCK(lock);
    UNLOCK(lock);
    puts(text);
    funlockfile(stdout);
    fputs(text, stream);
    free(text);
    return NULL;
}

int main(void)
{
    stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = count});
    setbuf(stream, NULL);
    START(3, print);
    JOIN_ALL();
    assert(written == 9);
}
