/* What <threads.h> adds to the scenarios in waits/, which cover its blocking calls. */
#include "test.h"

#include <threads.h>

static const struct type {
    const char *name;
    int flags;
} types[] = {
    {"plain", mtx_plain},
    {"timed", mtx_timed},
    {"plain+recursive", mtx_plain | mtx_recursive},
    {"timed+recursive", mtx_timed | mtx_recursive},
};

static int try_from_afar(void *mutex)
{
    int result = mtx_trylock(mutex);
    return result == thrd_success ? mtx_unlock(mutex) : result;
}

static int unlock_from_afar(void *mutex)
{
    return mtx_unlock(mutex);
}

TEST_EACH(only_a_recursive_mutex_nests, types)
{
    mtx_t mutex;
    memset(&mutex, 0xa5, sizeof mutex);
    CHECK_EQ(mtx_init(&mutex, variant->flags), thrd_success);
    CHECK_EQ(mtx_lock(&mutex), thrd_success);
    if (variant->flags & mtx_recursive) {
        CHECK_EQ(mtx_trylock(&mutex), thrd_success);
        CHECK_EQ(in_thread(unlock_from_afar, &mutex), thrd_error);
        CHECK_EQ(mtx_unlock(&mutex), thrd_success);
    } else {
        CHECK_EQ(mtx_trylock(&mutex), thrd_busy);
    }
    CHECK_EQ(in_thread(try_from_afar, &mutex), thrd_busy);
    CHECK_EQ(mtx_unlock(&mutex), thrd_success);
    CHECK_EQ(in_thread(try_from_afar, &mutex), thrd_success);
    mtx_destroy(&mutex);
}

enum { PLAYERS = 2, TURNS = 1000 };

static mtx_t table;
static cnd_t turn_taken;
static int turns;
static once_flag table_is_laid = ONCE_FLAG_INIT;
static int times_laid;

static void lay_table(void)
{
    CHECK_EQ(mtx_init(&table, mtx_plain), thrd_success);
    CHECK_EQ(cnd_init(&turn_taken), thrd_success);
    sleep_ms(2);
    ADD(times_laid, 1);
}

static int play(void *seat)
{
    call_once(&table_is_laid, lay_table);
    CHECK_EQ(LOAD(times_laid), 1);
    CHECK_EQ(mtx_lock(&table), thrd_success);
    for (int i = 0; i < TURNS; i++) {
        while (turns % PLAYERS != (intptr_t)seat)
            CHECK_EQ(cnd_wait(&turn_taken, &table), thrd_success);
        turns++;
        CHECK_EQ(cnd_signal(&turn_taken), thrd_success);
    }
    return mtx_unlock(&table);
}

TEST(c11_threads_take_turns)
{
    thrd_t players[PLAYERS];
    for (intptr_t seat = 0; seat < PLAYERS; seat++)
        CHECK_EQ(thrd_create(&players[seat], play, (void *)seat), thrd_success);
    for (int seat = 0; seat < PLAYERS; seat++) {
        int result;
        CHECK_EQ(thrd_join(players[seat], &result), thrd_success);
        CHECK_EQ(result, thrd_success);
    }
    CHECK_EQ(turns, PLAYERS * TURNS);
    cnd_destroy(&turn_taken);
    mtx_destroy(&table);
}
