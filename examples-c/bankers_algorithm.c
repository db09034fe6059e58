/*
 * Avoiding deadlock with the banker's algorithm.
 *
 * Five clients share three kinds of resource, as in Silberschatz, Galvin and Gagne's Operating
 * System Concepts. First comes the book's walk-through. Then each client gets a thread, which takes
 * its maximum one unit at a time. Granting whatever is free would soon leave them all half served
 * and waiting for each other.
 */

#include "check.h"

#include <rsync.h>
#include <sched.h>
#include <stdatomic.h>

enum { CLIENTS = 5, KINDS = 3, JOBS_EACH = 20 };

static const unsigned totals[KINDS] = {10, 5, 7};
static const unsigned maxima[CLIENTS][KINDS] = {
    {7, 5, 3}, {3, 2, 2}, {9, 0, 2}, {2, 2, 2}, {4, 3, 3},
};

static rsync_allocator_t *bank;
static rsync_client_t clients[CLIENTS];
static atomic_uint in_use[KINDS];

static bool is_granted(int client, unsigned a, unsigned b, unsigned c)
{
    unsigned available[KINDS];
    MUST(rsync_allocator_query(bank, 0, NULL, available, NULL, KINDS));
    bool is_available = a <= available[0] && b <= available[1] && c <= available[2];
    int error = rsync_allocator_tryrequest(bank, clients[client], (unsigned[]){a, b, c}, KINDS);
    CHECK(error == 0 || error == EAGAIN);
    printf("(%2u %u %u) free: P%d asks for (%u %u %u): %s\n", available[0], available[1],
           available[2], client, a, b, c,
           error == 0 ? "granted" : is_available ? "unsafe" : "not available");
    return error == 0;
}

static void release_all(int client)
{
    unsigned held[KINDS];
    MUST(rsync_allocator_query(bank, clients[client], NULL, NULL, held, KINDS));
    MUST(rsync_allocator_release(bank, clients[client], held, KINDS));
}

static void walk_through(void)
{
    CHECK(is_granted(0, 0, 1, 0) && is_granted(1, 2, 0, 0) && is_granted(2, 3, 0, 2) &&
          is_granted(3, 2, 1, 1) && is_granted(4, 0, 0, 2));
    CHECK(is_granted(1, 1, 0, 2));
    CHECK(!is_granted(4, 3, 3, 0));
    CHECK(!is_granted(0, 0, 2, 0));
    for (int client = 0; client < CLIENTS; client++)
        release_all(client);
}

static void take_one(int client, int kind)
{
    unsigned units[KINDS] = {0};
    units[kind] = 1;
    MUST(rsync_allocator_request(bank, clients[client], units, KINDS));
    CHECK(++in_use[kind] <= totals[kind]);
}

static void *work(void *number)
{
    int client = (int)(intptr_t)number;
    for (int job = 0; job < JOBS_EACH; job++) {
        /* The clients take the kinds in different orders. */
        for (int turn = 0; turn < KINDS; turn++) {
            int kind = (client + turn) % KINDS;
            for (unsigned unit = 0; unit < maxima[client][kind]; unit++)
                take_one(client, kind);
            sched_yield();
        }
        for (int kind = 0; kind < KINDS; kind++)
            in_use[kind] -= maxima[client][kind];
        release_all(client);
    }
    MUST(rsync_allocator_leave(bank, clients[client]));
    return NULL;
}

int main(void)
{
    MUST(rsync_allocator_create(NULL, 0, totals, KINDS, &bank));
    for (int client = 0; client < CLIENTS; client++)
        MUST(rsync_allocator_join(bank, maxima[client], KINDS, &clients[client]));
    walk_through();

    pthread_t threads[CLIENTS];
    for (intptr_t client = 0; client < CLIENTS; client++)
        MUST(pthread_create(&threads[client], NULL, work, (void *)client));
    for (int client = 0; client < CLIENTS; client++)
        MUST(pthread_join(threads[client], NULL));

    unsigned available[KINDS];
    MUST(rsync_allocator_query(bank, 0, NULL, available, NULL, KINDS));
    CHECK(memcmp(available, totals, sizeof totals) == 0);
    printf("%d jobs done without a deadlock, and every unit is back\n", CLIENTS * JOBS_EACH);
    MUST(rsync_allocator_close(bank));
    return 0;
}
