/*
 * lmdb_counter DIR read   prints a counter.
 * lmdb_counter DIR add    kills a writer inside its transaction, then adds 4000 from four threads.
 */

#include <lmdb.h>
#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../../../../examples-c/check.h"

enum { THREADS = 4, INCREMENTS = 1000 };

static MDB_env *open_environment(const char *directory)
{
    MDB_env *environment;
    MUST(mdb_env_create(&environment));
    MUST(mdb_env_open(environment, directory, MDB_NOSYNC, 0600));
    return environment;
}

/* Returns the new value. The transaction is left open. */
static long add(MDB_env *environment, long amount, MDB_txn **transaction)
{
    MDB_dbi database;
    MDB_val key = {.mv_size = 1, .mv_data = "n"};
    MDB_val value;
    long counter = 0;

    MUST(mdb_txn_begin(environment, NULL, 0, transaction));
    MUST(mdb_dbi_open(*transaction, NULL, 0, &database));
    if (mdb_get(*transaction, database, &key, &value) == 0) {
        memcpy(&counter, value.mv_data, sizeof counter);
    }
    counter += amount;
    value = (MDB_val){.mv_size = sizeof counter, .mv_data = &counter};
    MUST(mdb_put(*transaction, database, &key, &value, 0));
    return counter;
}

static void *increment(void *environment)
{
    for (int round = 0; round < INCREMENTS; round++) {
        MDB_txn *transaction;
        add(environment, 1, &transaction);
        MUST(mdb_txn_commit(transaction));
    }
    return NULL;
}

static void kill_a_writer(const char *directory)
{
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        MDB_txn *transaction;
        add(open_environment(directory), 1000000, &transaction);
        raise(SIGKILL);
    }
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    CHECK(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
}

int main(int argc, char **argv)
{
    CHECK(argc == 3);
    MDB_env *environment = open_environment(argv[1]);
    if (strcmp(argv[2], "add") == 0) {
        pthread_t threads[THREADS];
        kill_a_writer(argv[1]);
        for (int index = 0; index < THREADS; index++) {
            MUST(pthread_create(&threads[index], NULL, increment, environment));
        }
        for (int index = 0; index < THREADS; index++) {
            MUST(pthread_join(threads[index], NULL));
        }
    } else {
        MDB_txn *transaction;
        printf("%ld\n", add(environment, 0, &transaction));
        mdb_txn_abort(transaction);
    }
    /* No mdb_env_close: it destroys the shared mutexes under a process that is just opening them. */
    return 0;
}
