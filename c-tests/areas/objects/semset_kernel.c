/* Random steps in several processes, each made on a kernel set and on ours. They must agree.
 * SEED varies the steps. */
#include "objects.h"

#include <sys/sem.h>

enum { SIZE = 3, WORKERS = 3, LONGEST_LIST = 4, STEPS = 2500 };

struct list {
    rsync_semset_op_t ops[LONGEST_LIST];
    size_t count;
};

/* Each worker runs one side's lists, so that a list may block on both sides at once. */
struct worker {
    bool uses_kernel;
    sem_t ordered;
    struct list list;
    int is_busy;
    int result;
    struct task *task;
};

static int kernel_set;
static rsync_semset_t *our_set;
static uint64_t seed;

static int apply_on_kernel(const struct list *list)
{
    struct sembuf ops[LONGEST_LIST];
    for (size_t i = 0; i < list->count; i++) {
        rsync_semset_op_t op = list->ops[i];
        int flags = (op.flags & NOWAIT ? IPC_NOWAIT : 0) | (op.flags & UNDO ? SEM_UNDO : 0);
        ops[i] = (struct sembuf){op.index, (short)op.change, (short)flags};
    }
    return error_of(semop(kernel_set, ops, list->count));
}

static int work(void *pointer)
{
    struct worker *worker = pointer;
    for (;;) {
        CHECK_SYS(sem_wait(&worker->ordered));
        const struct list *list = &worker->list;
        worker->result = worker->uses_kernel ? apply_on_kernel(list)
                                             : rsync_semset_apply(our_set, list->ops, list->count);
        STORE(worker->is_busy, 0);
    }
    return 0;
}

static void hire(struct worker *worker, bool uses_kernel)
{
    *worker = (struct worker){.uses_kernel = uses_kernel};
    CHECK_SYS(sem_init(&worker->ordered, 1, 0));
    worker->task = start_process(work, worker);
}

static struct worker (*pairs)[2];

static unsigned waiting(int side, int index, bool for_zero)
{
    if (side == 0)
        return (unsigned)semctl(kernel_set, index, for_zero ? GETZCNT : GETNCNT);
    unsigned counts[2];
    CHECK_OK(rsync_semset_waiters(our_set, (size_t)index, &counts[0], &counts[1]));
    return counts[for_zero];
}

static unsigned busy_workers(int side)
{
    unsigned busy = 0;
    for (int i = 0; i < WORKERS; i++)
        busy += (unsigned)LOAD(pairs[i][side].is_busy);
    return busy;
}

/* Whether every worker that has not answered is queued. */
static bool is_at_rest(int side)
{
    unsigned busy = busy_workers(side);
    unsigned queued = 0;
    for (int index = 0; index < SIZE && busy != 0; index++)
        queued += waiting(side, index, false) + waiting(side, index, true);
    return queued == busy;
}

static void settle_and_compare(void)
{
    for (int side = 0; side < 2; side++)
        for (int look = 0; look < 50 && !is_at_rest(side); look++)
            sched_yield();
    WAIT_UNTIL(is_at_rest(0) && is_at_rest(1));
    for (int i = 0; i < WORKERS; i++) {
        CHECK_EQ(LOAD(pairs[i][1].is_busy), LOAD(pairs[i][0].is_busy));
        CHECK_ERROR(pairs[i][1].result, pairs[i][0].result);
    }
    for (int index = 0; index < SIZE; index++) {
        CHECK_EQ(value_of(our_set, (size_t)index), semctl(kernel_set, index, GETVAL));
        CHECK_EQ(waiting(1, index, false), waiting(0, index, false));
        CHECK_EQ(waiting(1, index, true), waiting(0, index, true));
    }
}

static int random_amount(void)
{
    return (int)(random_below(&seed, 12) ? random_below(&seed, 3) : 32765 + random_below(&seed, 3));
}

/* Linux serves several waiters in an order of its own, so only one list at a time may block. */
static struct list random_list(void)
{
    struct list list = {.count = 1 + random_below(&seed, LONGEST_LIST)};
    bool alters = false;
    for (size_t i = 0; i < list.count; i++) {
        bool may_block = busy_workers(0) == 0 && random_below(&seed, 2);
        list.ops[i].index = random_below(&seed, 60) ? random_below(&seed, SIZE) : SIZE;
        list.ops[i].flags = (may_block ? 0 : NOWAIT) | (random_below(&seed, 2) ? UNDO : 0);
        list.ops[i].change = random_below(&seed, 2) ? random_amount() : -random_amount();
        alters |= list.ops[i].change != 0;
    }
    /* Linux looks at a queued list of zeros again only when some value becomes zero. Until then it
     * goes on blaming the same semaphore, so only one of them may block here. */
    for (size_t i = 1; i < list.count && !alters; i++)
        list.ops[i].flags |= NOWAIT;
    return list;
}

static bool passes_from(const struct list *list, unsigned index, int value)
{
    bool passes = value >= 0 && value <= (int)RSYNC_SEMSET_MAX_VALUE;
    for (const rsync_semset_op_t *op = list->ops; op < list->ops + list->count; op++) {
        if (op->index == index) {
            value += op->change;
            passes &= value >= 0 && value <= (op->change ? (int)RSYNC_SEMSET_MAX_VALUE : 0);
        }
    }
    return passes;
}

/* If a semaphore can start from any value, it can from one that touches zero on the way. */
static bool can_ever_pass(const struct list *list)
{
    for (unsigned index = 0; index < SIZE; index++) {
        int start = 0;
        bool can = passes_from(list, index, start);
        for (size_t i = 0; i < list->count; i++) {
            start -= list->ops[i].index == index ? list->ops[i].change : 0;
            can |= passes_from(list, index, start);
        }
        if (!can)
            return false;
    }
    return true;
}

static void order_list(struct worker pair[2])
{
    struct list list = random_list();
    /* Linux would wait for ever. */
    while (!can_ever_pass(&list)) {
        int error = rsync_semset_apply(our_set, list.ops, list.count);
        CHECK(error == ERANGE || error == EFBIG);
        list = random_list();
    }
    for (int side = 0; side < 2; side++) {
        pair[side].list = list;
        STORE(pair[side].is_busy, 1);
        CHECK_SYS(sem_post(&pair[side].ordered));
    }
}

static void set_one(void)
{
    unsigned index = random_below(&seed, SIZE);
    int value = random_amount() + 1;
    int expected = error_of(semctl(kernel_set, (int)index, SETVAL, value));
    CHECK_ERROR(rsync_semset_set(our_set, index, (unsigned)value), expected);
}

static void set_all(void)
{
    unsigned short narrow[SIZE];
    unsigned wide[SIZE];
    for (int index = 0; index < SIZE; index++)
        wide[index] = narrow[index] = (unsigned short)random_below(&seed, 4);
    CHECK_SYS(semctl(kernel_set, 0, SETALL, narrow));
    CHECK_OK(rsync_semset_setall(our_set, wide, SIZE));
}

static void replace(struct worker pair[2])
{
    for (int side = 0; side < 2; side++) {
        if (pair[side].task)
            kill_process(pair[side].task);
        hire(&pair[side], side == 0);
    }
}

/* The kernel's set would outlive a failed case. This outlives it only long enough to remove it. */
static void remove_kernel_set_at_end(void)
{
    int ends[2];
    CHECK_SYS(pipe(ends));
    if (fork() == 0) {
        char nothing;
        setsid();
        close(ends[1]);
        _exit(read(ends[0], &nothing, 1) < 0 || semctl(kernel_set, 0, IPC_RMID) != 0);
    }
}

static const struct {
    const char *name;
    uint64_t seed;
} seeds[] = {{"first", 1}, {"second", 20261221}};

TEST_EACH(agrees_with_semop, seeds, time_limit(120))
{
    seed = variant->seed + setting_or("SEED", 0);
    kernel_set = semget(IPC_PRIVATE, SIZE, 0600);
    CHECK_SYS(kernel_set);
    remove_kernel_set_at_end();
    our_set = new_set(NULL, SIZE);
    pairs = shared_memory(WORKERS * sizeof *pairs);
    for (int i = 0; i < WORKERS; i++)
        replace(pairs[i]);

    for (int step = 0; step < STEPS; step++) {
        struct worker *pair = pairs[random_below(&seed, WORKERS)];
        unsigned choice = random_below(&seed, 100);
        if (choice < 5)
            replace(pair);
        else if (choice < 10)
            set_one();
        else if (choice < 14)
            set_all();
        else if (!LOAD(pair[0].is_busy))
            order_list(pair);
        settle_and_compare();
    }
    CHECK_SYS(semctl(kernel_set, 0, IPC_RMID));
}
