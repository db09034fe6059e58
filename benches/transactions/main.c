/* Transactions beside mutexes and GCC's libitm. */
#include "../../examples-c/check.h"
#include "../common/common.h"
#include "workload.h"

#include <stdatomic.h>
#include <unistd.h>

enum { MOST_SLOTS = 4096, MOST_THREADS = 8, KEYS_PER_BUCKET = 8, BATCH = 32 };

static const struct row {
    const char *name, *description;
    bool is_table;
    /* A power of two. */
    int slots;
    int steps;
} rows[] = {
    {"bank-rare", "transfers among 4096 accounts", false, MOST_SLOTS, 0},
    {"bank-frequent", "transfers among 8 accounts", false, 8, 0},
    {"bank-work-rare", "transfers that compute for 100 steps, among 4096 accounts", false, MOST_SLOTS, 100},
    {"bank-work-frequent", "transfers that compute for 100 steps, among 8 accounts", false, 8, 100},
    {"table-rare", "80% look-ups, 20% inserts and removals, in 4096 lists of 4", true, MOST_SLOTS, 0},
    {"table-frequent", "the same in 4 lists", true, 4, 0},
}, *row;

static const struct {
    const char *name;
    void (*perform)(struct operation *);
} peers[] = {
    {"mutex", with_one_mutex}, {"rsync-mutex", with_one_mutex}, {"fine-mutexes", with_slot_mutexes},
    {"libitm", with_libitm},   {"rsync", with_rsync},
};

static struct worker {
    _Alignas(128) pthread_t thread;
    uint64_t seed;
    long operations;
    /* Insertions less removals. */
    long added;
} workers[MOST_THREADS];

static struct slot slots[MOST_SLOTS];
static void (*perform)(struct operation *);
static int threads, milliseconds;
static _Alignas(128) atomic_bool is_over;
static pthread_barrier_t start_line;

static void operate(struct worker *worker)
{
    worker->seed = worker->seed * 6364136223846793005 + 1442695040888963407;
    uint32_t first = worker->seed >> 48, second = worker->seed >> 32 & 0xffff, mask = row->slots - 1;
    struct operation operation = {.slot = &slots[first & mask], .steps = row->steps};
    if (row->is_table) {
        uint32_t choice = second / KEYS_PER_BUCKET % 10;
        operation.action = choice == 0 ? INSERT : choice == 1 ? REMOVE : LOOK_UP;
        operation.key = second % KEYS_PER_BUCKET;
    } else {
        operation.to = &slots[(first + 1 + (second * mask >> 16)) & mask];
    }
    perform(&operation);
    worker->added += (operation.action == INSERT && !operation.found) -
                     (operation.action == REMOVE && operation.found);
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    pthread_barrier_wait(&start_line);
    for (worker->operations = 0; !atomic_load_explicit(&is_over, memory_order_relaxed);) {
        for (int i = 0; i < BATCH; i++)
            operate(worker);
        worker->operations += BATCH;
    }
    return NULL;
}

/* No money has come or gone, and the lists are sorted and hold what was put in. */
static void check_invariant(void)
{
    long sum = 0;
    for (int i = 0; i < row->slots; i++) {
        if (!row->is_table) {
            sum += slots[i].word;
            continue;
        }
        for (struct node *node = (struct node *)slots[i].word; node != NULL; sum++) {
            struct node *next = (struct node *)node->next;
            CHECK(next == NULL || node->key < next->key);
            node = next;
        }
    }
    for (int i = 0; i < threads; i++)
        sum -= workers[i].added;
    CHECK(sum == 0);
}

static double measure(void)
{
    is_over = false;
    for (int i = 0; i < threads; i++)
        MUST(pthread_create(&workers[i].thread, NULL, work, &workers[i]));
    /* Before the barrier, since the workers may leave it long before this thread does. */
    uint64_t start = now_ns();
    pthread_barrier_wait(&start_line);
    usleep(milliseconds * 1000);
    is_over = true;
    long operations = 0;
    for (int i = 0; i < threads; i++) {
        MUST(pthread_join(workers[i].thread, NULL));
        operations += workers[i].operations;
    }
    double elapsed = now_ns() - start;
    check_invariant();
    return elapsed / (operations ?: 1);
}

static void set_up(const char *peer)
{
    for (size_t i = 0; i < COUNT(peers); i++)
        if (strcmp(peer, peers[i].name) == 0)
            perform = peers[i].perform;
    if (perform == NULL)
        die("no peer is named %s", peer);
    require_from_peer("pthread_mutex_lock", (void *)pthread_mutex_lock);
    MUST(pthread_barrier_init(&start_line, NULL, threads + 1));
    for (int i = 0; i < threads; i++)
        workers[i].seed = i + 1;
    for (int i = 0; i < row->slots; i++) {
        MUST(pthread_mutex_init(&slots[i].mutex, NULL));
        /* Half of the keys, as in the steady state. */
        for (int key = i % 2; row->is_table && key < KEYS_PER_BUCKET; key += 2, workers[0].added++)
            with_one_mutex(&(struct operation){.action = INSERT, .slot = &slots[i], .key = key});
    }
}

int main(int argc, char **argv)
{
    static const int thread_counts[] = {1, 2, MOST_THREADS};
    bool is_listing = argc == 2 && strcmp(argv[1], "list") == 0;
    for (row = rows; row < rows + COUNT(rows); row++) {
        for (size_t i = 0; i < COUNT(thread_counts); i++) {
            threads = thread_counts[i];
            const char *name = format_text("%s/%d", row->name, threads);
            bool has_target = threads == 2 && row->slots == MOST_SLOTS && cpu_count() > 1;
            if (is_listing)
                list_cell(name, threads, "ops_per_second", has_target, 1, "", row->description);
            if (argc == 4 && strcmp(argv[1], name) == 0) {
                milliseconds = parse_number("MS", argv[3], 600000);
                set_up(argv[2]);
                serve(measure);
                return 0;
            }
        }
    }
    if (!is_listing)
        die("takes list, or CELL PEER MS");
    return 0;
}
