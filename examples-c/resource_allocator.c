/* Shortest job first: processes wait for one resource, with their job's length as the priority. */
#include "check.h"
#include <pthread.h>
#include <rsync.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { JOBS = 6 };
enum { RESOURCE_FREE };

static struct allocator {
    rsync_monitor_t monitor;
    bool busy;
    int served[JOBS];
    int served_count;
} *allocator;

static void acquire(int milliseconds)
{
    MUST(rsync_monitor_enter(&allocator->monitor));
    if (allocator->busy)
        MUST(rsync_monitor_wait(&allocator->monitor, RESOURCE_FREE, milliseconds));
    allocator->busy = true;
    MUST(rsync_monitor_leave(&allocator->monitor));
}

static void release(void)
{
    MUST(rsync_monitor_enter(&allocator->monitor));
    allocator->busy = false;
    MUST(rsync_monitor_signal(&allocator->monitor, RESOURCE_FREE));
    MUST(rsync_monitor_leave(&allocator->monitor));
}

static void start_job(int milliseconds)
{
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        acquire(milliseconds);
        allocator->served[allocator->served_count++] = milliseconds;
        usleep(milliseconds * 1000);
        release();
        _exit(0);
    }
}

int main(void)
{
    static const int lengths[JOBS] = {8, 3, 13, 1, 5, 2};
    allocator = mmap(NULL, sizeof *allocator, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(allocator != MAP_FAILED);
    MUST(rsync_monitor_init(&allocator->monitor, PTHREAD_PROCESS_SHARED, RSYNC_MONITOR_HOARE));

    /* Keep the resource until every job has asked for it. */
    acquire(0);
    for (int i = 0; i < JOBS; i++)
        start_job(lengths[i]);
    for (unsigned queued = 0; queued < JOBS; usleep(1000)) {
        MUST(rsync_monitor_enter(&allocator->monitor));
        MUST(rsync_monitor_waiters(&allocator->monitor, RESOURCE_FREE, &queued));
        MUST(rsync_monitor_leave(&allocator->monitor));
    }
    release();

    for (int status; wait(&status) > 0;)
        CHECK(status == 0);
    CHECK(allocator->served_count == JOBS);
    for (int i = 0; i < JOBS; i++) {
        printf("served the %d ms job\n", allocator->served[i]);
        CHECK(i == 0 || allocator->served[i - 1] < allocator->served[i]);
    }
    MUST(rsync_monitor_destroy(&allocator->monitor));
    return 0;
}
