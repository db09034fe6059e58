/*
 * Taking several resources at once, and getting them back from a process that dies.
 *
 * Each job needs a printer and two tape drives. Taken one by one, they could deadlock: three jobs
 * with one drive each. A list of operations takes them all or waits with none.
 */

#include "check.h"

#include <rsync.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PRINTERS, DRIVES, JOBS_LEFT, SEMAPHORES };
enum { WORKERS = 4, JOBS_EACH = 100 };

static void take_equipment(rsync_semset_t *set)
{
    const rsync_semset_op_t take[] = {
        {.index = PRINTERS, .change = -1, .flags = RSYNC_SEMSET_UNDO},
        {.index = DRIVES, .change = -2, .flags = RSYNC_SEMSET_UNDO},
    };
    MUST(rsync_semset_apply(set, take, 2));
}

static void finish_job(rsync_semset_t *set)
{
    const rsync_semset_op_t finish[] = {
        {.index = PRINTERS, .change = 1, .flags = RSYNC_SEMSET_UNDO},
        {.index = DRIVES, .change = 2, .flags = RSYNC_SEMSET_UNDO},
        {.index = JOBS_LEFT, .change = -1},
    };
    MUST(rsync_semset_apply(set, finish, 3));
}

static void work(rsync_semset_t *set, bool crashes)
{
    for (int job = 0; job < JOBS_EACH; job++) {
        take_equipment(set);
        finish_job(set);
    }
    if (crashes) {
        /* Without undo, this would leave one drive, and nobody could work again. */
        take_equipment(set);
        raise(SIGKILL);
    }
}

int main(void)
{
    unsigned values[SEMAPHORES] = {[PRINTERS] = 2, [DRIVES] = 3, [JOBS_LEFT] = WORKERS * JOBS_EACH};
    rsync_semset_t *set;
    MUST(rsync_semset_create(NULL, 0, SEMAPHORES, values, &set));

    for (int worker = 0; worker < WORKERS; worker++) {
        pid_t child = fork();
        CHECK(child != -1);
        if (child == 0) {
            work(set, worker == 0);
            return 0;
        }
    }

    const rsync_semset_op_t wait_for_zero = {.index = JOBS_LEFT, .change = 0};
    MUST(rsync_semset_apply(set, &wait_for_zero, 1));

    int killed = 0;
    for (int status; wait(&status) != -1;)
        killed += WIFSIGNALED(status);
    MUST(rsync_semset_getall(set, values, SEMAPHORES));
    printf("%d jobs done, %d worker killed; %u printers and %u drives are free\n",
           WORKERS * JOBS_EACH, killed, values[PRINTERS], values[DRIVES]);
    CHECK(killed == 1 && values[PRINTERS] == 2 && values[DRIVES] == 3);

    MUST(rsync_semset_remove(set));
    MUST(rsync_semset_close(set));
    return 0;
}
