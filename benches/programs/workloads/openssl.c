/* Workload: threads hash short messages with OpenSSL 3, which looks the algorithm up each time. */
#include "stopwatch.h"

#include <openssl/evp.h>
#include <pthread.h>
#include <string.h>

static const unsigned char message[64] = "a short message";
static unsigned char expected[EVP_MAX_MD_SIZE];

static void hash(unsigned char *digest)
{
    require(EVP_Digest(message, sizeof message, digest, NULL, EVP_sha256(), NULL), "no digest");
}

static void *work(void *total)
{
    long count = 0;
    for (; count % 256 != 0 || has_time(); count++) {
        unsigned char digest[EVP_MAX_MD_SIZE] = {0};
        hash(digest);
        require(memcmp(digest, expected, sizeof digest) == 0, "a digest is wrong");
    }
    __atomic_add_fetch((long *)total, count, __ATOMIC_RELAXED);
    return NULL;
}

int main(int argc, char **argv)
{
    require(argc == 3 && atoi(argv[1]) > 0, "usage: openssl THREADS MILLISECONDS");
    int threads = atoi(argv[1]);
    pthread_t crew[threads];
    long total = 0;
    hash(expected);
    start_stopwatch(argv[2]);
    for (int i = 0; i < threads; i++)
        require(pthread_create(&crew[i], NULL, work, &total) == 0, "cannot start a thread");
    for (int i = 0; i < threads; i++)
        pthread_join(crew[i], NULL);
    report(total);
    return 0;
}
