// Two threads talk through a channel of the library's, which holds one message.
#include "../common.h"
#include <rsync.h>

static rsync_channel_t *channel;

THREAD(send_numbers)
{
    for (int number = 0; number < 3; number++)
        assert(rsync_channel_send(channel, &number, sizeof number) == 0);
    return NULL;
}

int main(void)
{
    char name[64];
    sprintf(name, "/syncscope-explore-test-%d", getpid());
    assert(rsync_channel_create(name, 0600, 1, sizeof(int), &channel) == 0);
    rsync_channel_unlink(name);
    START(1, send_numbers);
    for (int expected = 0, number; expected < 3; expected++) {
        size_t length;
        assert(rsync_channel_receive(channel, &number, sizeof number, &length, NULL) == 0 && number == expected);
    }
    JOIN_ALL();
}
