/*
 * One process owns a resource, and the others ask it by message.
 *
 * The manager keeps a stock of seats in its private memory, so there is nothing to lock. A client
 * that dies cannot leave the stock half updated.
 */

#include "check.h"

#include <rsync.h>
#include <sys/wait.h>
#include <unistd.h>

enum { SEATS = 200, CLIENTS = 4, SOLD_OUT = -1 };

/* Answers each request for some seats with the number of the first one. */
static void manage(rsync_channel_t *desk)
{
    int next_seat = 0;
    int wanted;
    rsync_request_t request;
    int error;
    while ((error = rsync_channel_receive(desk, &wanted, sizeof wanted, NULL, &request)) == 0) {
        int first = wanted <= SEATS - next_seat ? next_seat : SOLD_OUT;
        /* A failed reply means that the client has gone, so its seats stay on sale. */
        if (rsync_channel_reply(desk, request, &first, sizeof first) == 0 && first != SOLD_OUT)
            next_seat += wanted;
    }
    CHECK(error == EPIPE);
}

/* Buys `wanted` seats at a time until they run out, and reports each seat that it got. */
static void buy(rsync_channel_t *desk, rsync_channel_t *receipts, int wanted)
{
    for (;;) {
        int first;
        MUST(rsync_channel_call(desk, &wanted, sizeof wanted, &first, sizeof first, NULL));
        if (first == SOLD_OUT)
            return;
        for (int seat = first; seat < first + wanted; seat++)
            MUST(rsync_channel_send(receipts, &seat, sizeof seat));
    }
}

static bool is_child(void)
{
    pid_t child = fork();
    CHECK(child != -1);
    return child == 0;
}

static void reap_one(void)
{
    int status;
    CHECK(wait(&status) != -1 && status == 0);
}

int main(void)
{
    /* Channels without a name are shared with children. Give one a name for unrelated programs. */
    rsync_channel_t *desk;
    rsync_channel_t *receipts;
    MUST(rsync_channel_create(NULL, 0, CLIENTS, sizeof(int), &desk));
    MUST(rsync_channel_create(NULL, 0, 16, sizeof(int), &receipts));

    if (is_child()) {
        manage(desk);
        return 0;
    }
    for (int client = 1; client <= CLIENTS; client++) {
        if (is_child()) {
            buy(desk, receipts, client);
            return 0;
        }
    }

    bool is_sold[SEATS] = {false};
    for (int count = 0; count < SEATS; count++) {
        int seat;
        MUST(rsync_channel_receive(receipts, &seat, sizeof seat, NULL, NULL));
        CHECK(seat >= 0 && seat < SEATS && !is_sold[seat]);
        is_sold[seat] = true;
    }
    for (int client = 1; client <= CLIENTS; client++)
        reap_one();
    MUST(rsync_channel_shutdown(desk));
    reap_one();

    printf("%d clients bought %d seats from one manager; none was sold twice\n", CLIENTS, SEATS);
    MUST(rsync_channel_close(desk));
    MUST(rsync_channel_close(receipts));
    return 0;
}
