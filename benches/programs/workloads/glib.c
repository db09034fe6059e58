/* Workload: a GThreadPool makes checksums, and hands them back through a GAsyncQueue. */
#include "stopwatch.h"

#include <glib.h>

static void make_checksum(gpointer text, gpointer results)
{
    g_async_queue_push(results, g_compute_checksum_for_string(G_CHECKSUM_MD5, text, -1));
}

int main(int argc, char **argv)
{
    require(argc == 3 && atoi(argv[1]) > 0, "usage: glib THREADS MILLISECONDS");
    int threads = atoi(argv[1]);
    char text[] = "The quick brown fox jumps over the lazy dog";
    char *expected = g_compute_checksum_for_string(G_CHECKSUM_MD5, text, -1);
    GAsyncQueue *results = g_async_queue_new();
    GThreadPool *pool = g_thread_pool_new(make_checksum, results, threads, TRUE, NULL);

    long items = 0;
    for (start_stopwatch(argv[2]); has_time(); items += 2 * threads) {
        for (int i = 0; i < 2 * threads; i++)
            g_thread_pool_push(pool, text, NULL);
        for (int i = 0; i < 2 * threads; i++) {
            char *checksum = g_async_queue_pop(results);
            require(g_str_equal(checksum, expected), "a checksum is wrong");
            g_free(checksum);
        }
    }
    report(items);
    g_thread_pool_free(pool, FALSE, TRUE);
    return 0;
}
