// main joins nobody, and the third thread fails if it runs last.
// Ends: signal
#include "../common.h"

MUTEX(lock);
static int total, parts;

THREAD(add)
{
    LOCK(lock);
    total += FIXED ? 1 : 2;
    parts++;
    UNLOCK(lock);
    return NULL;
}

THREAD(audit)
{
    LOCK(lock);
    assert(parts < 2 || total == 2);
    UNLOCK(lock);
    return NULL;
}

int main(void)
{
    START(1, audit);
    START(2, add);
}
