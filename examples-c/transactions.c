/* Tellers move money between accounts while an auditor adds them all up, with no locks.
 *
 * `withdraw` and `deposit` are written once, and combine into larger transactions. A teller that
 * finds one account short tries another, and sleeps if both are.
 */
#include "check.h"
#include <pthread.h>
#include <rsync.h>
#include <unistd.h>

enum { TELLERS = 4, ROUNDS = 20000, AUDITS = 50, AMOUNT = 10, TOTAL = 3 * AMOUNT };

/* There is not enough for every teller at once. */
static rsync_word_t current = AMOUNT, savings = TOTAL - AMOUNT, tills[TELLERS];

static int deposit(rsync_tx_t *tx, void *account)
{
    rsync_word_t balance;
    rsync_tx_read(tx, account, &balance);
    return rsync_tx_write(tx, account, balance + AMOUNT);
}

static int withdraw(rsync_tx_t *tx, void *account)
{
    rsync_word_t balance;
    rsync_tx_read(tx, account, &balance);
    if (balance < AMOUNT)
        return rsync_tx_retry(tx);
    return rsync_tx_write(tx, account, balance - AMOUNT);
}

static int borrow(rsync_tx_t *tx, void *till)
{
    deposit(tx, till);
    return rsync_tx_orelse(tx, withdraw, &current, withdraw, &savings);
}

static int repay(rsync_tx_t *tx, void *till)
{
    withdraw(tx, till);
    return deposit(tx, &savings);
}

/* Returning a status cancels: the deposit never happens. */
static int forge(rsync_tx_t *tx, void *account)
{
    deposit(tx, account);
    return EACCES;
}

static int audit(rsync_tx_t *tx, void *result)
{
    rsync_word_t total, balance;
    rsync_tx_read(tx, &current, &total);
    rsync_tx_read(tx, &savings, &balance);
    total += balance;
    for (int i = 0; i < TELLERS; i++) {
        rsync_tx_read(tx, &tills[i], &balance);
        total += balance;
    }
    *(rsync_word_t *)result = total;
    return 0;
}

static void *teller(void *till)
{
    for (int i = 0; i < ROUNDS; i++) {
        MUST(rsync_tx_run(borrow, till));
        CHECK(rsync_tx_run(forge, till) == EACCES);
        MUST(rsync_tx_run(repay, till));
    }
    return NULL;
}

int main(void)
{
    pthread_t tellers[TELLERS];
    for (int i = 0; i < TELLERS; i++)
        MUST(pthread_create(&tellers[i], NULL, teller, &tills[i]));
    for (int i = 0; i < AUDITS; i++) {
        rsync_word_t total;
        MUST(rsync_tx_run(audit, &total));
        CHECK(total == TOTAL);
        usleep(100);
    }
    for (int i = 0; i < TELLERS; i++)
        MUST(pthread_join(tellers[i], NULL));
    CHECK(current + savings == TOTAL);
    printf("%d loans, %d audits: the bank held %d throughout\n", TELLERS * ROUNDS, AUDITS, TOTAL);
    return 0;
}
