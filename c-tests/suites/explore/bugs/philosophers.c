// Ten philosophers all take their left fork first.
// Ends: deadlock
#include "../common.h"

static sem_t forks[10];

THREAD(dine)
{
    int left = INDEX, right = (left + 1) % 10, swaps = FIXED && left == 0;
    sem_wait(&forks[swaps ? right : left]);
    sem_wait(&forks[swaps ? left : right]);
    sem_post(&forks[left]);
    sem_post(&forks[right]);
    return NULL;
}

int main(void)
{
    for (int i = 0; i < 10; i++)
        sem_init(&forks[i], 0, 1);
    START(10, dine);
    JOIN_ALL();
}
