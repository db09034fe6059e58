/* Semaphore sets, waitable objects, channels and allocators behind one interface. */
#ifndef FAMILIES_H
#define FAMILIES_H

#include "allocators.h"

struct family {
    const char *name;
    int (*create)(const char *name, mode_t mode, void **object);
    int (*open)(const char *name, void **object);
    int (*close)(void *object);
    int (*unlink)(const char *name);
    /* `take` never waits, and succeeds only after a `give`. */
    int (*give)(void *object);
    int (*take)(void *object);
    /* Where the first lock lies in the file. */
    off_t lock;
};

#define HANDLE_CALLS(family)                                               \
    static int open_##family(const char *name, void **object)              \
    {                                                                      \
        return rsync_##family##_open(name, (rsync_##family##_t **)object); \
    }                                                                      \
    static int close_##family(void *object)                                \
    {                                                                      \
        return rsync_##family##_close(object);                             \
    }

HANDLE_CALLS(semset)
HANDLE_CALLS(waitable)
HANDLE_CALLS(channel)
HANDLE_CALLS(allocator)

static int create_semset(const char *name, mode_t mode, void **object)
{
    return rsync_semset_create(name, mode, 2, NULL, (rsync_semset_t **)object);
}

static int give_semset(void *set)
{
    return rsync_semset_tryapply(set, OPS({0, UNDO, 1}));
}

static int take_semset(void *set)
{
    return rsync_semset_tryapply(set, OPS({0, UNDO, -1}));
}

static int create_waitable(const char *name, mode_t mode, void **object)
{
    return rsync_waitable_create_semaphore(name, mode, 0, 9, (rsync_waitable_t **)object);
}

static int give_waitable(void *semaphore)
{
    return rsync_waitable_release(semaphore, 1, NULL);
}

static int create_channel(const char *name, mode_t mode, void **object)
{
    return rsync_channel_create(name, mode, 4, 8, (rsync_channel_t **)object);
}

static int give_channel(void *channel)
{
    return rsync_channel_trysend(channel, NULL, 0);
}

static int take_channel(void *channel)
{
    return rsync_channel_tryreceive(channel, NULL, 0, NULL, NULL);
}

static int create_allocator(const char *name, mode_t mode, void **object)
{
    return rsync_allocator_create(name, mode, EACH(9), (rsync_allocator_t **)object);
}

/* No process can use up another's units, so the effect of these two is a unit that is held. */
static int give_allocator(void *allocator)
{
    struct client client = {allocator, 0};
    int error = rsync_allocator_join(allocator, EACH(1), &client.id);
    return error ? error : TRY(client, 1);
}

static int take_allocator(void *allocator)
{
    unsigned available;
    int error = rsync_allocator_query(allocator, 0, NULL, &available, NULL, 1);
    return error == 0 && available == 9 ? EAGAIN : error;
}

static const struct family families[] = {
    {"semset", create_semset, open_semset, close_semset, rsync_semset_unlink, give_semset,
     take_semset, 64},
    {"waitable", create_waitable, open_waitable, close_waitable, rsync_waitable_unlink,
     give_waitable, try_for, 64},
    {"channel", create_channel, open_channel, close_channel, rsync_channel_unlink, give_channel,
     take_channel, 128},
    {"banker", create_allocator, open_allocator, close_allocator, rsync_allocator_unlink,
     give_allocator, take_allocator, 64},
};

static inline const char *file_of(const struct family *family, const char *name)
{
    return formatted("/dev/shm/rsync.%s.%s", family->name, name + 1);
}

#endif
