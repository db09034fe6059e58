/* An allocator's calls, and the banker's algorithm. SEED varies the random steps. */
#include "allocators.h"

#include <limits.h>

/* The example in Silberschatz, Galvin and Gagne's Operating System Concepts. */
static rsync_allocator_t *set_up_textbook(struct client p[5])
{
    const unsigned maxima[5][3] = {{7, 5, 3}, {3, 2, 2}, {9, 0, 2}, {2, 2, 2}, {4, 3, 3}};
    const unsigned held[5][3] = {{0, 1, 0}, {2, 0, 0}, {3, 0, 2}, {2, 1, 1}, {0, 0, 2}};
    rsync_allocator_t *allocator = NEW_ALLOCATOR(10, 5, 7);
    for (int i = 0; i < 5; i++) {
        p[i] = join(allocator, maxima[i], 3);
        CHECK_OK(rsync_allocator_tryrequest(PARTS(p[i]), held[i], 3));
    }
    CHECK(HAS_AVAILABLE(allocator, 3, 3, 2));
    CHECK_OK(TRY(p[1], 1, 0, 2));
    return allocator;
}

TEST(the_textbook_example)
{
    struct client p[5];
    rsync_allocator_t *allocator = set_up_textbook(p);
    CHECK_ERROR(TRY(p[4], 3, 3, 0), EAGAIN);
    CHECK_ERROR(TRY(p[0], 0, 2, 0), EAGAIN);
    CHECK(HAS_AVAILABLE(allocator, 2, 3, 0) && HOLDS(p[0], 0, 1, 0) && HOLDS(p[1], 3, 0, 2));
}

TEST(the_textbook_example_with_waiters)
{
    struct client p[5];
    rsync_allocator_t *allocator = set_up_textbook(p);
    struct task *unavailable = START_REQUEST(p[4], 3, 3, 0);
    struct task *unsafe = START_REQUEST(p[0], 0, 2, 0);
    CHECK_OK(TRY(p[1], 0, 2, 0));
    CHECK_OK(LEAVE(p[1]));
    CHECK(HOLDS(p[4], 3, 3, 2) && HOLDS(p[0], 0, 1, 0));
    CHECK_OK(finish(unavailable));
    CHECK_OK(TRY(p[4], 1, 0, 1));
    CHECK_OK(LEAVE(p[4]));
    CHECK_OK(finish(unsafe));
    CHECK(HAS_AVAILABLE(allocator, 5, 1, 4));
}

TEST(bad_arrays_and_results)
{
    const unsigned ones[RSYNC_ALLOCATOR_MAX_KINDS + 1] = {1, 1, 1};
    unsigned units[3];
    rsync_allocator_t *allocator;
    rsync_client_t id;
    CHECK_ERROR(rsync_allocator_create(NULL, 0, NULL, 2, &allocator), EINVAL);
    CHECK_ERROR(rsync_allocator_create(NULL, 0, ones, 0, &allocator), EINVAL);
    CHECK_ERROR(rsync_allocator_create(NULL, 0, ones, COUNT_OF(ones), &allocator), EINVAL);
    allocator = NEW_ALLOCATOR(5, 5);
    struct client client = JOIN(allocator, 2, 2);
    const size_t sizes[] = {0, 1, 3, SIZE_MAX};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        CHECK_ERROR(rsync_allocator_join(allocator, ones, sizes[i], &id), EINVAL);
        CHECK_ERROR(rsync_allocator_request(PARTS(client), ones, sizes[i]), EINVAL);
        CHECK_ERROR(rsync_allocator_release(PARTS(client), ones, sizes[i]), EINVAL);
        CHECK_ERROR(rsync_allocator_query(PARTS(client), units, NULL, NULL, sizes[i]), EINVAL);
    }
    CHECK_ERROR(rsync_allocator_join(allocator, NULL, 2, &id), EINVAL);
    CHECK_ERROR(rsync_allocator_join(allocator, ones, 2, NULL), EINVAL);
    CHECK_ERROR(rsync_allocator_request(PARTS(client), NULL, 2), EINVAL);
    CHECK_ERROR(rsync_allocator_release(PARTS(client), NULL, 2), EINVAL);
    CHECK_ERROR(rsync_allocator_size(allocator, NULL), EINVAL);
    CHECK_ERROR(rsync_allocator_size(NULL, &(size_t){0}), EINVAL);
    CHECK_ERROR(rsync_allocator_request(NULL, client.id, ones, 2), EINVAL);
    CHECK_ERROR(rsync_allocator_release(NULL, client.id, ones, 2), EINVAL);
    CHECK_ERROR(rsync_allocator_leave(NULL, client.id), EINVAL);

    struct timespec soon = in_ms(CLOCK_MONOTONIC, 1), bad = {0, NS_PER_SECOND};
    CHECK_ERROR(rsync_allocator_clockrequest(PARTS(client), ones, 2, CLOCK_MONOTONIC, NULL), EINVAL);
    CHECK_ERROR(rsync_allocator_clockrequest(PARTS(client), ones, 2, CLOCK_MONOTONIC, &bad), EINVAL);
    CHECK_ERROR(rsync_allocator_clockrequest(PARTS(client), ones, 2, -1, &soon), EINVAL);
    CHECK(HAS_AVAILABLE(allocator, 5, 5));
}

TEST(a_client_keeps_between_nothing_and_its_maximum)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(5, UINT_MAX, 0);
    CHECK_ERROR(rsync_allocator_join(allocator, EACH(6, 0, 0), &(rsync_client_t){0}), ERANGE);
    CHECK_ERROR(rsync_allocator_join(allocator, EACH(0, 0, 1), &(rsync_client_t){0}), ERANGE);
    struct client client = JOIN(allocator, 3, UINT_MAX, 0);
    CHECK_OK(REQUEST(client, 2, 2, 0));
    CHECK_ERROR(REQUEST(client, 2, 0, 0), ERANGE);
    CHECK_ERROR(REQUEST(client, 1, UINT_MAX - 1, 0), ERANGE);
    CHECK_ERROR(RELEASE(client, 1, 3, 0), EPERM);
    CHECK_OK(REQUEST(client, 0, 0, 0));
    CHECK_OK(RELEASE(client, 0, 0, 0));
    CHECK(HOLDS(client, 2, 2, 0));
    CHECK_ERROR(TRY(JOIN(allocator, 0, UINT_MAX, 0), 0, 1, 0), EAGAIN);
    CHECK_OK(REQUEST(client, 1, UINT_MAX - 2, 0));
    CHECK(HAS_AVAILABLE(allocator, 2, 0, 0));
    CHECK_OK(LEAVE(client));

    unsigned totals[3];
    size_t kinds;
    CHECK_OK(rsync_allocator_size(allocator, &kinds));
    CHECK_OK(rsync_allocator_query(allocator, 0, totals, NULL, NULL, kinds));
    CHECK(totals[0] == 5 && totals[1] == UINT_MAX && has_available(allocator, totals, 3));
}

TEST(a_stale_client_is_never_taken_for_another)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(2);
    struct client old = JOIN(allocator, 1), foreign = {allocator, JOIN(NEW_ALLOCATOR(2), 1).id};
    CHECK_ERROR(TRY(foreign, 1), ESRCH);
    CHECK_OK(LEAVE(old));
    CHECK_ERROR(LEAVE(old), ESRCH);
    struct client successor = JOIN(allocator, 2);
    CHECK_OK(TRY(successor, 1));
    const struct client stale[] = {old, {allocator, 0}, {allocator, UINT64_MAX}};
    for (size_t i = 0; i < COUNT_OF(stale); i++) {
        CHECK_ERROR(REQUEST(stale[i], 1), ESRCH);
        CHECK_ERROR(RELEASE(stale[i], 1), ESRCH);
        CHECK_ERROR(LEAVE(stale[i]), ESRCH);
        CHECK_ERROR(rsync_allocator_query(PARTS(stale[i]), NULL, NULL, EACH(0)), ESRCH);
    }
    CHECK(HOLDS(successor, 1));
}

TEST(the_most_clients_and_kinds)
{
    enum { KINDS = RSYNC_ALLOCATOR_MAX_KINDS };
    unsigned ones[KINDS], none[KINDS] = {0};
    for (int kind = 0; kind < KINDS; kind++)
        ones[kind] = 1;
    rsync_allocator_t *allocator = new_allocator(ones, KINDS);
    struct client last;
    for (size_t i = 0; i < RSYNC_ALLOCATOR_MAX_CLIENTS; i++)
        last = join(allocator, ones, KINDS);
    CHECK_ERROR(rsync_allocator_join(allocator, ones, KINDS, &(rsync_client_t){0}), ENOSPC);
    CHECK_OK(rsync_allocator_request(PARTS(last), ones, KINDS));
    CHECK(has_available(allocator, none, KINDS));
    CHECK_OK(LEAVE(last));
    CHECK(holds(join(allocator, ones, KINDS), none, KINDS));
}

TEST(a_waiting_client_can_only_release)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(3);
    struct client holder = JOIN(allocator, 2), client = JOIN(allocator, 2);
    CHECK_OK(TRY(holder, 2));
    CHECK_OK(TRY(client, 1));
    struct task *waiter = START_REQUEST(client, 1);
    CHECK_ERROR(TRY(client, 1), EBUSY);
    CHECK_ERROR(LEAVE(client), EBUSY);
    CHECK_OK(RELEASE(client, 1));
    CHECK_OK(finish(waiter));
    CHECK(HOLDS(client, 1));
}

TEST(a_deadline_or_a_signal_ends_a_wait_with_nothing_taken)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(1, 1);
    struct client holder = JOIN(allocator, 0, 1), client = JOIN(allocator, 1, 1);
    CHECK_OK(TRY(holder, 0, 1));
    for (clockid_t clock = CLOCK_REALTIME; clock <= CLOCK_MONOTONIC; clock++) {
        struct timespec deadline = in_ms(clock, 5);
        CHECK_ERROR(rsync_allocator_clockrequest(PARTS(client), EACH(1, 1), clock, &deadline),
                    ETIMEDOUT);
        CHECK(has_passed(clock, deadline));
    }
    handle_signal(SIGUSR1, NULL, SA_RESTART);
    struct task *waiter = START_REQUEST(client, 1, 1);
    send_signal(waiter, SIGUSR1);
    CHECK_ERROR(finish(waiter), EINTR);
    CHECK_OK(LEAVE(holder));
    CHECK(HAS_AVAILABLE(allocator, 1, 1));
    CHECK_OK(rsync_allocator_clockrequest(PARTS(client), EACH(1, 1), CLOCK_MONOTONIC,
                                          &(struct timespec){0}));
}

TEST(a_request_is_no_cancellation_point)
{
    rsync_allocator_t *allocator = NEW_ALLOCATOR(1);
    struct client holder = JOIN(allocator, 1), client = JOIN(allocator, 1);
    CHECK_OK(TRY(holder, 1));
    struct task *waiter = START_REQUEST(client, 1);
    CHECK_OK(pthread_cancel(waiter->thread));
    CHECK_OK(LEAVE(holder));
    CHECK_OK(finish(waiter));
}

enum { CLIENTS = 6, KINDS = 3 };

/* What the allocator should hold. */
struct model {
    unsigned available[KINDS];
    struct {
        unsigned maximum[KINDS], held[KINDS];
    } clients[CLIENTS];
};

/* Tries every order of the clients that are not in the set `finished`. */
static bool has_safe_order(struct model model, unsigned finished)
{
    for (int i = 0; i < CLIENTS; i++) {
        struct model after = model;
        bool can_finish = !(finished & 1u << i);
        for (int kind = 0; kind < KINDS; kind++) {
            after.available[kind] += model.clients[i].held[kind];
            can_finish &= model.clients[i].maximum[kind] <= after.available[kind];
        }
        if (can_finish && has_safe_order(after, finished | 1u << i))
            return true;
    }
    return finished == (1u << CLIENTS) - 1;
}

enum verdict { GRANTED, UNAVAILABLE, UNSAFE, VERDICTS };

static enum verdict grant_if_safe(struct model *model, int client, const unsigned *units)
{
    struct model after = *model;
    for (int kind = 0; kind < KINDS; kind++) {
        if (units[kind] > after.available[kind])
            return UNAVAILABLE;
        after.available[kind] -= units[kind];
        after.clients[client].held[kind] += units[kind];
    }
    if (!has_safe_order(after, 0))
        return UNSAFE;
    *model = after;
    return GRANTED;
}

static struct game {
    struct model model;
    unsigned totals[KINDS];
    rsync_allocator_t *allocator;
    struct player {
        struct request request;
        unsigned units[KINDS];
        struct task *waiter;
    } players[CLIENTS];
    int queue[CLIENTS], queued;
    /* Since the queue was last empty. No waiter has been overtaken more often. */
    unsigned grants;
} game;

static uint64_t seed;
static int verdicts[VERDICTS], served;

static void join_at_random(int i)
{
    unsigned *maximum = game.model.clients[i].maximum;
    for (int kind = 0; kind < KINDS; kind++)
        maximum[kind] = random_below(&seed, game.totals[kind] + 1);
    game.players[i].request =
        (struct request){join(game.allocator, maximum, KINDS), game.players[i].units, KINDS};
}

static void request_at_random(int i, bool may_wait)
{
    struct player *player = &game.players[i];
    for (int kind = 0; kind < KINDS; kind++) {
        unsigned need = game.model.clients[i].maximum[kind] - game.model.clients[i].held[kind];
        player->units[kind] = random_below(&seed, random_below(&seed, need + 1) + 1);
    }
    enum verdict verdict = grant_if_safe(&game.model, i, player->units);
    verdicts[verdict]++;
    game.grants += verdict == GRANTED;
    CHECK_ERROR(rsync_allocator_tryrequest(PARTS(player->request.client), player->units, KINDS),
                verdict == GRANTED ? 0 : EAGAIN);
    if (verdict != GRANTED && may_wait) {
        player->waiter = start_request(&player->request);
        game.queue[game.queued++] = i;
    }
}

static void give_back_at_random(int i, bool leaves)
{
    struct client client = game.players[i].request.client;
    unsigned units[KINDS], *held = game.model.clients[i].held;
    for (int kind = 0; kind < KINDS; kind++) {
        units[kind] = leaves ? held[kind] : random_below(&seed, held[kind] + 1);
        held[kind] -= units[kind];
        game.model.available[kind] += units[kind];
    }
    CHECK_OK(leaves ? LEAVE(client) : rsync_allocator_release(PARTS(client), units, KINDS));
    if (leaves)
        join_at_random(i);
}

static void serve_and_compare(void)
{
    int left = 0;
    for (int place = 0; place < game.queued; place++) {
        int i = game.queue[place];
        if (grant_if_safe(&game.model, i, game.players[i].units) != GRANTED) {
            game.queue[left++] = i;
            continue;
        }
        CHECK_OK(finish(game.players[i].waiter));
        game.players[i].waiter = NULL;
        game.grants++;
        served++;
    }
    game.queued = left;
    game.grants = left == 0 ? 0 : game.grants;
    CHECK(has_available(game.allocator, game.model.available, KINDS));
    for (int i = 0; i < CLIENTS; i++)
        CHECK(holds(game.players[i].request.client, game.model.clients[i].held, KINDS));
}

static void play(int steps)
{
    game = (struct game){0};
    for (int kind = 0; kind < KINDS; kind++)
        game.model.available[kind] = game.totals[kind] = 1 + random_below(&seed, 9);
    game.allocator = new_allocator(game.totals, KINDS);
    for (int i = 0; i < CLIENTS; i++)
        join_at_random(i);
    for (int step = 0; step < steps || game.queued > 0; step++) {
        int i = (int)random_below(&seed, CLIENTS);
        unsigned choice = random_below(&seed, 100);
        /* The model knows nothing of starving, so the queue is drained before that. */
        bool is_draining = step >= steps || game.grants + CLIENTS >= RSYNC_ALLOCATOR_OVERTAKES;
        if (game.players[i].waiter != NULL)
            continue;
        if (is_draining || choice >= 75)
            give_back_at_random(i, is_draining || choice >= 90);
        else
            request_at_random(i, game.queued > 0 ? choice < 20 : choice < 2);
        serve_and_compare();
    }
    CHECK_OK(rsync_allocator_close(game.allocator));
}

TEST(agrees_with_a_search_of_all_orders, time_limit(120))
{
    seed = (uint64_t)setting_or("SEED", 1);
    for (int round = 0; round < 40; round++)
        play(400);
    printf("%d granted, %d unavailable, %d unsafe; %d served later\n", verdicts[GRANTED],
           verdicts[UNAVAILABLE], verdicts[UNSAFE], served);
    CHECK(verdicts[GRANTED] > 500 && verdicts[UNAVAILABLE] > 500 && verdicts[UNSAFE] > 500);
    CHECK_GE(served, 50);
}
