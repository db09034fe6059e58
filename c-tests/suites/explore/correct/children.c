// Child processes, with which threads share pipes, a semaphore and a condvar.
#include "../common.h"
#include <sys/mman.h>
#include <sys/wait.h>

static struct {
    sem_t go;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    int is_done;
} *shared;

THREAD(run_commands)
{
    char line[8];
    FILE *child = popen("echo hi", "r");
    assert(fgets(line, sizeof line, child) && pclose(child) == 0);
    assert(WEXITSTATUS(system("exit 3")) == 3);
    sem_post(&shared->go);
    return NULL;
}

int main(void)
{
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_mutexattr_t for_mutex;
    pthread_condattr_t for_condvar;
    pthread_mutexattr_init(&for_mutex);
    pthread_condattr_init(&for_condvar);
    pthread_mutexattr_setpshared(&for_mutex, PTHREAD_PROCESS_SHARED);
    pthread_condattr_setpshared(&for_condvar, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(&shared->lock, &for_mutex);
    pthread_cond_init(&shared->changed, &for_condvar);
    sem_init(&shared->go, 1, 0);

    START(1, run_commands);
    pid_t child = fork();
    if (child == 0) {
        sem_wait(&shared->go);
        LOCK(shared->lock);
        shared->is_done = 1;
        pthread_cond_signal(&shared->changed);
        UNLOCK(shared->lock);
        execl("/bin/sh", "sh", "-c", "exit 5", NULL);
    }
    LOCK(shared->lock);
    while (!shared->is_done)
        pthread_cond_wait(&shared->changed, &shared->lock);
    UNLOCK(shared->lock);
    int status;
    assert(waitpid(child, &status, 0) == child && WEXITSTATUS(status) == 5);
    JOIN_ALL();
}
