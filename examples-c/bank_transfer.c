/* Tellers move money between accounts while an auditor adds them all up.
 *
 * Locking `from` and then `to` would deadlock with a transfer in the other direction, or with
 * itself when the two are one account. Taking them as a set does neither.
 */
#include "check.h"
#include <pthread.h>
#include <rsync.h>
#include <stdint.h>
#include <unistd.h>

enum { ACCOUNTS = 6, TELLERS = 4, TRANSFERS = 50000, AUDITS = 50, OPENING_BALANCE = 1000 };

static struct account {
    pthread_mutex_t mutex;
    long balance;
} accounts[ACCOUNTS];

static void transfer(struct account *from, struct account *to, long amount)
{
    pthread_mutex_t *both[] = {&from->mutex, &to->mutex};
    MUST(rsync_mutexes_lock(both, 2, NULL));
    if (from->balance >= amount) {
        from->balance -= amount;
        to->balance += amount;
    }
    MUST(rsync_mutexes_unlock(both, 2));
}

static long audit(void)
{
    pthread_mutex_t *all[ACCOUNTS];
    long total = 0;
    for (int i = 0; i < ACCOUNTS; i++)
        all[i] = &accounts[i].mutex;
    MUST(rsync_mutexes_lock(all, ACCOUNTS, NULL));
    for (int i = 0; i < ACCOUNTS; i++)
        total += accounts[i].balance;
    MUST(rsync_mutexes_unlock(all, ACCOUNTS));
    return total;
}

static void *teller(void *argument)
{
    unsigned seed = (uintptr_t)argument;
    for (int i = 0; i < TRANSFERS; i++) {
        struct account *from = &accounts[rand_r(&seed) % ACCOUNTS];
        struct account *to = &accounts[rand_r(&seed) % ACCOUNTS];
        transfer(from, to, rand_r(&seed) % 100);
    }
    return NULL;
}

int main(void)
{
    pthread_t tellers[TELLERS];
    for (int i = 0; i < ACCOUNTS; i++) {
        MUST(pthread_mutex_init(&accounts[i].mutex, NULL));
        accounts[i].balance = OPENING_BALANCE;
    }
    for (uintptr_t i = 0; i < TELLERS; i++)
        MUST(pthread_create(&tellers[i], NULL, teller, (void *)i));
    for (int i = 0; i < AUDITS; i++) {
        CHECK(audit() == ACCOUNTS * OPENING_BALANCE);
        usleep(100);
    }
    for (int i = 0; i < TELLERS; i++)
        MUST(pthread_join(tellers[i], NULL));
    CHECK(audit() == ACCOUNTS * OPENING_BALANCE);
    printf("%d transfers, %d audits: the bank held %ld throughout\n", TELLERS * TRANSFERS, AUDITS, audit());
    return 0;
}
