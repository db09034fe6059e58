/* libgomp waits on futexes of its own, so its threads also share a POSIX mutex here. */

#include <omp.h>
#include <pthread.h>
#include <stdio.h>

int main(void)
{
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    long reduction = 0;
    long under_critical = 0;
    long under_mutex = 0;
    int threads = 0;

    omp_set_dynamic(0);
#pragma omp parallel num_threads(8)
    {
#pragma omp single
        threads = omp_get_num_threads();

#pragma omp for schedule(dynamic, 100) reduction(+ : reduction)
        for (int index = 0; index < 100000; index++) {
            reduction += index;
#pragma omp critical
            under_critical++;
            pthread_mutex_lock(&mutex);
            under_mutex++;
            pthread_mutex_unlock(&mutex);
        }
    }
    printf("threads %d reduction %ld critical %ld mutex %ld\n", threads, reduction, under_critical, under_mutex);
    return 0;
}
