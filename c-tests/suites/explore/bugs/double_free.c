// Both owners find that they were the last.
// Ends: signal
#include "../common.h"

static int owners = 2;
static void *volatile block;

THREAD(release)
{
    int left = __atomic_sub_fetch(&owners, 1, __ATOMIC_SEQ_CST);
    if ((FIXED ? left : __atomic_load_n(&owners, __ATOMIC_SEQ_CST)) == 0)
        free(block);
    return NULL;
}

int main(void)
{
    block = malloc(5000);
    START(2, release);
    JOIN_ALL();
}
