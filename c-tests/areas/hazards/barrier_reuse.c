/* Rounds in a tight loop under a rain of signals. */
#include "objects.h"

enum { ROUNDS = 2000, MOST_THREADS = 7 };

static const struct shape {
    const char *name;
    int count;
    int threads;
    bool shared;
} shapes[] = {
    {"2_of_2", 2, 2, false}, {"4_of_4", 4, 4, false},       {"2_of_5", 2, 5, false},
    {"3_of_7", 3, 7, false}, {"3_of_5+shared", 3, 5, true}, {"1_of_3", 1, 3, false},
};

static pthread_barrier_t barrier;
static int count;
static int tickets;
static int arrivals;
static int departures;
static int serial_threads;

/* Tickets make the arrivals a multiple of the count, so every round fills. */
static int go_round(void *)
{
    while (ADD(tickets, 1) <= ROUNDS * count) {
        ADD(arrivals, 1);
        int result = pthread_barrier_wait(&barrier);
        int departure = ADD(departures, 1);
        CHECK_LE(departure, LOAD(arrivals) / count * count);
        if (result == PTHREAD_BARRIER_SERIAL_THREAD)
            CHECK_LE(ADD(serial_threads, 1), ROUNDS);
        else
            CHECK_OK(result);
    }
    return 0;
}

TEST_EACH(nobody_leaves_early_and_one_is_serial, shapes, time_limit(60))
{
    struct task *threads[MOST_THREADS];
    count = variant->count;
    handle_signal(SIGUSR1, NULL, 0);
    init_barrier(&barrier, variant->shared, (unsigned)count);
    start_all(threads, variant->threads, AS_THREADS, go_round, NULL);
    for (int i = 0; LOAD(departures) < ROUNDS * count; i++) {
        send_signal(threads[i % variant->threads], SIGUSR1);
        sleep_us(20);
    }
    finish_all(threads, variant->threads);
    CHECK_EQ(serial_threads, ROUNDS);
    CHECK_OK(pthread_barrier_destroy(&barrier));
}
