/* Moves money between random accounts under their two locks, and does nothing else: the worst case
 * for a tool that watches locks.
 *
 * Usage: transfers THREADS ACCOUNTS TRANSFERS */
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <time.h>

static struct account {
    pthread_mutex_t lock;
    long balance;
} *accounts;
static long account_count;
static long transfers_each;

static void *teller(void *seed)
{
    uint64_t random = (uintptr_t)seed;
    for (long done = 0; done < transfers_each; done++) {
        random = random * 6364136223846793005 + 1442695040888963407;
        struct account *from = &accounts[(random >> 33) % (account_count - 1)];
        struct account *to = from + 1;
        pthread_mutex_lock(&from->lock);
        pthread_mutex_lock(&to->lock);
        from->balance--;
        to->balance++;
        pthread_mutex_unlock(&to->lock);
        pthread_mutex_unlock(&from->lock);
    }
    return NULL;
}

static double seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

int main(int argc, char **argv)
{
    long threads = argc == 4 ? atol(argv[1]) : 0;
    if (threads < 1 || threads > 1024 || (account_count = atol(argv[2])) < 2) {
        fputs("Usage: transfers THREADS ACCOUNTS TRANSFERS\n", stderr);
        return 2;
    }
    transfers_each = atol(argv[3]) / threads + 1;
    if ((accounts = calloc(account_count, sizeof *accounts)) == NULL)
        return 1;
    for (long i = 0; i < account_count; i++)
        pthread_mutex_init(&accounts[i].lock, NULL);

    pthread_t tellers[threads];
    double began = seconds();
    for (long i = 0; i < threads; i++) {
        if (pthread_create(&tellers[i], NULL, teller, (void *)i) != 0)
            return 1;
    }
    for (long i = 0; i < threads; i++)
        pthread_join(tellers[i], NULL);
    double rate = threads * transfers_each / (seconds() - began);

    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    printf("%.0f transfers/sec\n%ld kB at most\n", rate, usage.ru_maxrss);
    long total = 0;
    for (long i = 0; i < account_count; i++)
        total += accounts[i].balance;
    return total != 0;
}
