// Does the odd thing that its argument names, with a second thread.
#include "../common.h"
#include <fcntl.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/random.h>

static volatile int counter;

THREAD(add)
{
    counter++;
    return NULL;
}

THREAD(echo)
{
    for (int byte; (byte = getchar()) != EOF;)
        putchar(byte);
    return NULL;
}

static void stop(int signal)
{
    counter = -signal;
}

int main(int count, char **arguments)
{
    const char *what = arguments[count - 1];
    START(1, strcmp(what, "echo") == 0 ? echo : add);
    if (strcmp(what, "world") == 0) {
        unsigned random;
        assert(getrandom(&random, sizeof random, 0) == sizeof random);
        srand(getpid());
        printf("world %p %p %p %u %d %ld\n", (void *)&count, malloc(1), (void *)started[0], random, rand(), time(NULL));
        counter++;
        JOIN_ALL();
        assert(counter == 2);
    } else if (strcmp(what, "linger") == 0) {
        // A daemon, and a wait that only the outside could end.
        if (fork() == 0)
            setsid();
        dprintf(open("pids", O_WRONLY | O_APPEND | O_CREAT, 0600), "%d\n%d\n", getpid(), getppid());
        pause();
    } else if (strcmp(what, "exclusive") == 0) {
        assert(flock(open("lock", O_WRONLY | O_CREAT, 0600), LOCK_EX | LOCK_NB) == 0);
        assert(system("sleep 0.05") == 0);
    } else if (strcmp(what, "once") == 0) {
        return open("mark", O_WRONLY | O_CREAT | O_EXCL, 0600) >= 0;
    } else if (strcmp(what, "endless") == 0) {
        for (;;)
            sleep(1);
    } else if (strcmp(what, "daemon") == 0) {
        signal(SIGTERM, stop);
        while (counter >= 0)
            sleep(1);
    } else if (strcmp(what, "late") == 0) {
        sleep(2);
        assert(counter == 1);
    } else if (strcmp(what, "fail") == 0) {
        fputs("no such <b>file</b>\033\n", stderr);
        return 3;
    }
    JOIN_ALL();
}
