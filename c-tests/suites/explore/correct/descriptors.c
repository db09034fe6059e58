// Threads wait for each other in pipes and sockets, by calls that we see and calls that we do not.
#include "../common.h"
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/uio.h>

enum { SIZE = 300000 };
static int pipe_ends[2], sockets[2], event;
static char sent[SIZE], received[SIZE];

THREAD(talk)
{
    assert(write(pipe_ends[1], sent, SIZE) == SIZE);
    assert(writev(sockets[1], &(struct iovec){sent, SIZE}, 1) == SIZE);
    usleep(1000);
    assert(write(pipe_ends[1], "line\n", 5) == 5);
    eventfd_write(event, 1);
    close(pipe_ends[1]);
    return NULL;
}

int main(void)
{
    assert(pipe(pipe_ends) == 0 && socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) == 0);
    event = eventfd(0, 0);
    START(1, talk);
    assert(poll(&(struct pollfd){pipe_ends[0], POLLIN, 0}, 1, 10000) == 1);
    for (ssize_t done = 0; done < SIZE;)
        done += read(pipe_ends[0], received, SIZE - done);
    assert(recv(sockets[0], received, SIZE, MSG_WAITALL) == SIZE);

    FILE *stream = fdopen(pipe_ends[0], "r");
    assert(fgets(received, SIZE, stream) && strcmp(received, "line\n") == 0 && fgetc(stream) == EOF);
    struct epoll_event wanted = {.events = EPOLLIN};
    int epoll = epoll_create1(0);
    epoll_ctl(epoll, EPOLL_CTL_ADD, event, &wanted);
    assert(epoll_wait(epoll, &wanted, 1, -1) == 1);
    JOIN_ALL();
}
