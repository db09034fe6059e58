#include "internal.h"

#include <stdarg.h>

static void *map(size_t size, int flags, int file)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, file, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

void *shared_memory(size_t size)
{
    return map(size, MAP_SHARED | MAP_ANONYMOUS, -1);
}

void *private_memory(size_t size)
{
    return map(size, MAP_PRIVATE | MAP_ANONYMOUS, -1);
}

void *named_memory(const char *label, size_t size)
{
    int file = open(case_path(formatted("%s.memory", label)), O_RDWR | O_CREAT, 0666);
    CHECK_SYS(file);
    /* Overrides the umask for processes that change user; only the owner can. */
    fchmod(file, 0666);
    CHECK_SYS(ftruncate(file, (off_t)size));
    void *memory = map(size, MAP_SHARED, file);
    CHECK_SYS(close(file));
    return memory;
}

const char *case_directory(void)
{
    return getenv(DIRECTORY_VARIABLE);
}

const char *case_path(const char *file)
{
    return formatted("%s/%s", case_directory(), file);
}

int open_named(const char *file, int flags)
{
    int descriptor = open(case_path(file), flags | O_CREAT, 0600);
    CHECK_SYS(descriptor);
    return descriptor;
}

char *case_output(void)
{
    return read_text(case_path("case.output"));
}

long setting_or(const char *variable, long usual)
{
    return getenv(variable) != NULL ? (long)strtoull(getenv(variable), NULL, 0) : usual;
}

const char *object_name(const char *label)
{
    return formatted("%s-%s", strrchr(case_directory(), '/'), label);
}

char *formatted(const char *format, ...)
{
    char *text;
    va_list arguments;
    va_start(arguments, format);
    CHECK_SYS(vasprintf(&text, format, arguments));
    va_end(arguments);
    return text;
}

char *read_text(const char *path)
{
    FILE *file = fopen(path, "r");
    if (file == NULL)
        FAIL("cannot open %s: %m", path);
    char *text = NULL;
    size_t capacity = 0;
    if (getdelim(&text, &capacity, '\0', file) < 0) {
        free(text);
        text = strdup("");
    }
    fclose(file);
    return text;
}

uint32_t random_below(uint64_t *seed, uint32_t bound)
{
    /* Knuth's 64-bit linear congruence; its high half is the random one. */
    *seed = *seed * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)((*seed >> 32) * bound >> 32);
}
