/* Gives each core a stack and a thread descriptor. The descriptor, with its thread-local storage,
 * is that of a real thread which glibc created and which sleeps for ever. */
#include "parts.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { PAGE = 4096, STACK_SIZE = 256 * 1024 };

static atomic_int started;

void *machine_allocate(size_t size)
{
    static uintptr_t next = UINT64_C(0x200000000000);
    void *memory = mmap((void *)next, size, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
    if (memory != (void *)next)
        die("cannot map memory at %#lx: %m", next);
    next += (size + 2 * PAGE - 1) / PAGE * PAGE; /* with a guard page */
    return memory;
}

static void *sleep_for_ever(void *unused)
{
    atomic_fetch_add(&started, 1);
    /* Not pause(), which as a cancellation point would change the descriptor. */
    for (;;)
        syscall(SYS_pause);
    return unused;
}

/* The kernel's ids differ from run to run. glibc tells debuggers where it keeps them. */
static void set_thread_id(pthread_t thread, pid_t id)
{
    const struct { uint32_t bits, count, offset; } *field = dlsym(RTLD_DEFAULT, "_thread_db_pthread_tid");
    if (field == NULL || field->bits != 8 * sizeof id)
        die("cannot find the id in glibc's thread descriptor");
    *(pid_t *)(thread + field->offset) = id;
}

void create_thread(struct core *core)
{
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, machine_allocate(STACK_SIZE), STACK_SIZE);
    if ((errno = pthread_create(&thread, &attributes, sleep_for_ever, NULL)) != 0)
        die("pthread_create: %m");
    pthread_attr_destroy(&attributes);
    while (atomic_load(&started) <= core->index)
        sched_yield();
    set_thread_id(thread, FIRST_THREAD_ID + core->index);
    core->thread_pointer = thread;
    core->registers.general[RSP] = (uintptr_t)machine_allocate(STACK_SIZE) + STACK_SIZE;
}
