/* The operations, written once. The file that includes this defines `context_t`, and how to `load`,
 * `store`, `allocate` and `release`. */

static inline __attribute__((always_inline)) void transfer(context_t context, const struct operation *operation)
{
    rsync_word_t balance = load(context, &operation->slot->word);
    uint64_t amount = (uint64_t)balance;
    for (int step = 0; step < operation->steps; step++)
        amount = (amount ^ amount >> 29) * 0xbf58476d1ce4e5b9 + 1;
    amount = amount % 8 + 1;
    store(context, &operation->slot->word, balance - (rsync_word_t)amount);
    store(context, &operation->to->word, load(context, &operation->to->word) + (rsync_word_t)amount);
}

static inline __attribute__((always_inline)) bool use_table(context_t context, const struct operation *operation)
{
    rsync_word_t *link = &operation->slot->word;
    struct node *node;
    while ((node = (struct node *)load(context, link)) != NULL && node->key < operation->key)
        link = &node->next;
    bool found = node != NULL && node->key == operation->key;
    if (operation->action == INSERT && !found) {
        struct node *new = allocate(context, sizeof *new);
        *new = (struct node){(rsync_word_t)node, operation->key};
        store(context, link, (rsync_word_t)new);
    } else if (operation->action == REMOVE && found) {
        store(context, link, load(context, &node->next));
        release(context, node);
    }
    return found;
}

static inline __attribute__((always_inline)) bool perform(context_t context, const struct operation *operation)
{
    if (operation->action != TRANSFER)
        return use_table(context, operation);
    transfer(context, operation);
    return false;
}
