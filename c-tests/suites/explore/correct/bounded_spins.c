// Loops that look like endless spins, but count where registers and shared memory do not show it.
#include "../common.h"

enum { ROUNDS = 300 };
static volatile int never;
static __thread int own;

static void far_up_the_stack(void)
{
    int round;
    volatile char padding[5000] = {0};
    for (round = 0; round < ROUNDS && !never; round++)
        ;
    for (round = 0; round < ROUNDS && !never; round++)
        usleep(1);
}

__attribute__((optimize("O2"))) static void in_the_x87_registers(void)
{
    for (long double round = 0; round < ROUNDS && !never; round++)
        ;
}

__attribute__((noinline)) static int has_counted_in_the_kernel(int file)
{
    return lseek(file, 1, SEEK_CUR) >= ROUNDS;
}

THREAD(count)
{
    far_up_the_stack();
    in_the_x87_registers();
    for (own = 0; !never && own < ROUNDS; own++)
        usleep(1);
    for (int file = fileno(tmpfile()); !has_counted_in_the_kernel(file) && !never;)
        ;
    return NULL;
}

int main(void)
{
    START(1, count);
    JOIN_ALL();
}
