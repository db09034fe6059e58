/* Shorthands for the tests of allocators. */
#ifndef ALLOCATORS_H
#define ALLOCATORS_H

#include "objects.h"

/* A number for each kind, and how many kinds there are, as two arguments. */
#define EACH(...) LIST(unsigned, __VA_ARGS__)

#define NEW_ALLOCATOR(...) new_allocator(EACH(__VA_ARGS__))
#define JOIN(allocator, ...) join(allocator, EACH(__VA_ARGS__))
#define TRY(client, ...) rsync_allocator_tryrequest(PARTS(client), EACH(__VA_ARGS__))
#define REQUEST(client, ...) rsync_allocator_request(PARTS(client), EACH(__VA_ARGS__))
#define RELEASE(client, ...) rsync_allocator_release(PARTS(client), EACH(__VA_ARGS__))
#define LEAVE(client) rsync_allocator_leave(PARTS(client))
#define HOLDS(client, ...) holds(client, EACH(__VA_ARGS__))
#define HAS_AVAILABLE(allocator, ...) has_available(allocator, EACH(__VA_ARGS__))
#define PARTS(client) (client).allocator, (client).id

struct client {
    rsync_allocator_t *allocator;
    rsync_client_t id;
};

static inline rsync_allocator_t *new_allocator(const unsigned *totals, size_t kinds)
{
    rsync_allocator_t *allocator;
    CHECK_OK(rsync_allocator_create(NULL, 0, totals, kinds, &allocator));
    return allocator;
}

static inline struct client join(rsync_allocator_t *allocator, const unsigned *maximum, size_t kinds)
{
    struct client client = {allocator, 0};
    CHECK_OK(rsync_allocator_join(allocator, maximum, kinds, &client.id));
    return client;
}

static inline bool holds(struct client client, const unsigned *units, size_t kinds)
{
    unsigned held[RSYNC_ALLOCATOR_MAX_KINDS];
    CHECK_OK(rsync_allocator_query(PARTS(client), NULL, NULL, held, kinds));
    return memcmp(held, units, kinds * sizeof *units) == 0;
}

static inline bool has_available(rsync_allocator_t *allocator, const unsigned *units, size_t kinds)
{
    unsigned available[RSYNC_ALLOCATOR_MAX_KINDS];
    CHECK_OK(rsync_allocator_query(allocator, 0, NULL, available, NULL, kinds));
    return memcmp(available, units, kinds * sizeof *units) == 0;
}

struct request {
    struct client client;
    const unsigned *units;
    size_t kinds;
};

static inline int make_request(void *pointer)
{
    const struct request *request = pointer;
    return rsync_allocator_request(PARTS(request->client), request->units, request->kinds);
}

static inline struct task *start_request(struct request *request)
{
    return blocked(start_thread(make_request, request));
}

/* A thread that is blocked in a request. */
#define START_REQUEST(client, ...) start_request(&(struct request){client, EACH(__VA_ARGS__)})

/* The request is the new client's maximum too. */
static inline int join_and_request(void *pointer)
{
    struct request request = *(struct request *)pointer;
    request.client = join(request.client.allocator, request.units, request.kinds);
    return make_request(&request);
}

static inline int join_request_and_stay(void *request)
{
    CHECK_OK(join_and_request(request));
    stay_until_killed();
}

/* A process with a client of its own, which waits for the units or holds them. It ends once it has
 * them, or else stays. */
#define NEWCOMER(allocator, ...) &(struct request){{allocator, 0}, EACH(__VA_ARGS__)}
#define START_VISITOR(...) start_blocked(join_and_request, NEWCOMER(__VA_ARGS__))
#define START_RESIDENT(...) start_blocked(join_request_and_stay, NEWCOMER(__VA_ARGS__))

/* Makes the waiters on an allocator of one kind, with a unit to spare, starve. */
static inline void overtake_to_the_limit(rsync_allocator_t *allocator)
{
    struct client client = JOIN(allocator, 1);
    for (unsigned i = 0; i < RSYNC_ALLOCATOR_OVERTAKES; i++) {
        CHECK_OK(TRY(client, 1));
        CHECK_OK(RELEASE(client, 1));
    }
    CHECK_ERROR(TRY(client, 1), EAGAIN);
    CHECK_OK(LEAVE(client));
}

#endif
