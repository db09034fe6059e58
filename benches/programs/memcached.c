/* A memcached client: one thread keeps a batch of requests in flight on each connection, nine reads
 * to a write. It makes no lock calls, and runs without a preload.
 *
 * Usage: memcached-client PORT_FILE CONNECTIONS MS */
#include "../common/common.h"

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { KEYS = 1000, BATCH = 50, BATCH_BYTES = BATCH * 64, PATIENCE_SECONDS = 10 };

struct connection {
    int socket;
    unsigned requests;
    int expected_length;
    char expected[BATCH_BYTES];
};

/* The server picks a free port and tells us, so we cannot reach somebody else's. */
static int await_port(const char *port_file)
{
    for (int ms = 0; ms < PATIENCE_SECONDS * 1000; ms++) {
        int port = 0;
        FILE *file = fopen(port_file, "r");
        if (file != NULL) {
            int fields = fscanf(file, "TCP INET: %d", &port);
            fclose(file);
            return fields == 1 ? port : 0;
        }
        usleep(1000);
    }
    return 0;
}

static bool open_connection(struct connection *connection, int port)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET,
        .sin_port = htons((uint16_t)port),
        .sin_addr.s_addr = htonl(INADDR_LOOPBACK),
    };
    struct timeval patience = {.tv_sec = PATIENCE_SECONDS};
    int on = 1;
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    connection->socket = fd;
    return fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience) == 0 &&
           setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) == 0 &&
           connect(fd, (struct sockaddr *)&address, sizeof address) == 0;
}

/* A key's value is its own number, and a connection starts by writing every key. */
static bool send_batch(struct connection *connection)
{
    char batch[BATCH_BYTES];
    char *request = batch;
    char *reply = connection->expected;
    for (int i = 0; i < BATCH; i++) {
        unsigned number = connection->requests++;
        bool filling = number < KEYS;
        unsigned key = filling ? number : (unsigned)random() % KEYS;
        if (filling || number % 10 == 0) {
            request += sprintf(request, "set k%u 0 0 16\r\n%016u\r\n", key, key);
            reply = stpcpy(reply, "STORED\r\n");
        } else {
            request += sprintf(request, "get k%u\r\n", key);
            reply += sprintf(reply, "VALUE k%u 0 16\r\n%016u\r\nEND\r\n", key, key);
        }
    }
    connection->expected_length = (int)(reply - connection->expected);
    return send(connection->socket, batch, request - batch, MSG_NOSIGNAL) == request - batch;
}

static bool receive_batch(const struct connection *connection)
{
    char replies[BATCH_BYTES];
    int length = connection->expected_length;
    return recv(connection->socket, replies, length, MSG_WAITALL) == length &&
           memcmp(replies, connection->expected, length) == 0;
}

int main(int argc, char **argv)
{
    if (argc != 4)
        die("takes PORT_FILE CONNECTIONS MS");
    int connections = parse_number("CONNECTIONS", argv[2], 1024);
    uint64_t length_ns = parse_number("MS", argv[3], 600000) * UINT64_C(1000000);
    int port = await_port(argv[1]);
    if (port == 0)
        die("memcached did not start listening");
    struct connection *all = calloc(connections, sizeof *all);
    if (all == NULL)
        die("out of memory");
    bool healthy = true;
    for (int opened = 0; healthy && opened < connections; opened++)
        healthy = open_connection(&all[opened], port) && send_batch(&all[opened]);

    uint64_t began = now_ns();
    uint64_t batches = 0;
    for (; healthy && now_ns() - began < length_ns; batches++) {
        struct connection *connection = &all[batches % connections];
        healthy = receive_batch(connection) && send_batch(connection);
    }
    if (!healthy)
        die("memcached gave a wrong reply, or none");
    printf("%.0f items/sec\n", batches * BATCH * 1e9 / (now_ns() - began));
    return 0;
}
