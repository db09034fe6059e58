/* Two tellers move money between the same accounts, in opposite directions. */
#include "common.h"

struct account {
    long balance;
    pthread_mutex_t lock;
};

static struct account accounts[2] = {
    {100, PTHREAD_MUTEX_INITIALIZER},
    {100, PTHREAD_MUTEX_INITIALIZER},
};
static int arrived;

static void transfer(struct account *from, struct account *to, long amount)
{
    pthread_mutex_lock(&from->lock);
    meet(&arrived, 2);
    pthread_mutex_lock(&to->lock);
    from->balance -= amount;
    to->balance += amount;
    pthread_mutex_unlock(&to->lock);
    pthread_mutex_unlock(&from->lock);
}

static void *teller(void *number)
{
    intptr_t from = (intptr_t)number;
    transfer(&accounts[from], &accounts[1 - from], 10);
    return NULL;
}

int main(void)
{
    pthread_t alice = start("alice", teller, (void *)0);
    pthread_t bob = start("bob", teller, (void *)1);
    finish(alice);
    finish(bob);
}
