// Three threads print a line each.
#include "../common.h"

THREAD(greet)
{
    printf("%d\n", INDEX);
    return NULL;
}

int main(void)
{
    START(3, greet);
    JOIN_ALL();
}
