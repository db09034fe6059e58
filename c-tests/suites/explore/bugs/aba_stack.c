// A lock-free stack's top is taken and put back during another thread's pop.
// Ends: signal
#include "../common.h"

MUTEX(lock);
static struct node {
    struct node *volatile next;
    int owners;
} nodes[3] = {{&nodes[1], 0}, {&nodes[2], 0}, {NULL, 0}}, *volatile top = nodes;

static struct node *pop(void)
{
    LOCK_IF_FIXED(lock);
    struct node *node;
    do
        node = top;
    while (node && !__sync_bool_compare_and_swap(&top, node, node->next));
    UNLOCK_IF_FIXED(lock);
    assert(!node || __sync_fetch_and_add(&node->owners, 1) == 0);
    return node;
}

THREAD(take_one)
{
    return pop();
}

THREAD(shuffle)
{
    struct node *first = pop();
    pop();
    __sync_fetch_and_sub(&first->owners, 1);
    LOCK_IF_FIXED(lock);
    do
        first->next = top;
    while (!__sync_bool_compare_and_swap(&top, first->next, first));
    UNLOCK_IF_FIXED(lock);
    return NULL;
}

int main(void)
{
    START(1, take_one);
    START(1, shuffle);
    JOIN_ALL();
    pop();
}
