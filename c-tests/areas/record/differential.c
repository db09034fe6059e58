/* Several processes make the same random requests of two files, one the table's and one the
 * kernel's, and must get the same answers. RECORD_SEED picks another sequence. */
#include "records.h"

enum { PROCESSES = 4, DESCRIPTORS = 3, STEPS = 40000, SIZE = 48 };
enum { TABLE, KERNEL, SIDES };

static const char *const names[SIDES] = {"table/file", "file"};

struct game {
    uint64_t seed;
    int step;
    int granted;
    int refused;
    sem_t turns[PROCESSES];
    sem_t done;
    pid_t pids[PROCESSES + 1]; /* The players, and their parent. */
};

static struct game *game;
static int descriptors[DESCRIPTORS][SIDES];

static int below(int bound)
{
    return random_below(&game->seed, bound);
}

static void reopen(int fds[SIDES])
{
    static const int modes[] = {O_RDWR, O_RDWR, O_RDWR, O_RDONLY, O_WRONLY};
    int mode = modes[below(COUNT_OF(modes))];
    int *original = below(4) == 0 ? descriptors[below(DESCRIPTORS)] : fds;
    for (int side = 0; side < SIDES; side++) {
        if (fds[side] > 0)
            CHECK_SYS(close(fds[side]));
        fds[side] = original != fds && original[side] > 0 ? dup(original[side]) : open_named(names[side], mode);
    }
}

static off_t random_offset(int lowest, int highest)
{
    static const off_t extremes[] = {INT64_MAX, INT64_MAX - 1, INT64_MAX - SIZE, INT64_MIN, -SIZE};
    return below(40) == 0 ? extremes[below(COUNT_OF(extremes))] : lowest + below(highest - lowest);
}

static struct flock random_lock(void)
{
    static const short types[] = {F_RDLCK, F_RDLCK, F_WRLCK, F_WRLCK, F_UNLCK, F_UNLCK, F_UNLCK};
    struct flock lock = {0};
    lock.l_type = below(100) == 0 ? 7 : types[below(COUNT_OF(types))];
    lock.l_whence = below(2) ? SEEK_SET : below(100) == 0 ? 5 : below(3);
    lock.l_start = lock.l_whence == SEEK_SET ? random_offset(-1, SIZE) : random_offset(-SIZE, 9);
    lock.l_len = random_offset(-5, 9);
    lock.l_pid = below(100) == 0;
    return lock;
}

static void check_agreement(long table, long kernel, const char *what)
{
    if (table != kernel)
        FAIL("step %d: %s is %ld on the table and %ld in the kernel", game->step, what, table, kernel);
}

static int set_in_both(const int fds[SIDES], int command, struct flock lock)
{
    int error = error_of(fcntl(fds[KERNEL], command, &lock));
    check_agreement(error_of(fcntl(fds[TABLE], command, &lock)), error, "a request's error");
    game->granted += error == 0 && lock.l_type != F_UNLCK;
    game->refused += error == EAGAIN;
    return error;
}

/* Any of several conflicts may be reported. So the kernel has to confirm the table's answer from its
 * own list: through F_GETLK if it picks the same one, else through /proc. */
static void check_that_kernel_has(const struct flock *lock, int kernel_fd)
{
    struct stat status;
    CHECK_SYS(fstat(kernel_fd, &status));
    const char *end = lock->l_len == 0 ? "EOF" : formatted("%ld", lock->l_start + lock->l_len - 1);
    const char *range = formatted(":%lu %ld %s\n", status.st_ino, lock->l_start, end);
    const char *owner = formatted("%s %d ", lock->l_type == F_RDLCK ? "READ" : "WRITE", lock->l_pid);
    for (int process = 0; process <= PROCESSES; process++) {
        for (int fd = 3; fd < 24; fd++) {
            char text[8192] = "";
            int info = open(formatted("/proc/%d/fdinfo/%d", game->pids[process], fd), O_RDONLY);
            if (info >= 0 && read(info, text, sizeof text - 1) >= 0)
                CHECK_SYS(close(info));
            for (const char *line = text; (line = strstr(line, owner)) != NULL; line++) {
                if (strstr(line, range) == strchr(line, '\n') + 1 - strlen(range))
                    return;
            }
        }
    }
    FAIL("step %d: the kernel has no lock %s%s", game->step, owner, range);
}

static void get_in_both(const int fds[SIDES], int command, struct flock lock)
{
    struct flock table = lock;
    struct flock kernel = lock;
    check_agreement(error_of(fcntl(fds[TABLE], command, &table)), error_of(fcntl(fds[KERNEL], command, &kernel)),
                    "a query's error");
    check_agreement(table.l_type == F_UNLCK, kernel.l_type == F_UNLCK, "the absence of a conflict");
    check_agreement(table.l_whence, kernel.l_whence, "l_whence");
    if (table.l_type != kernel.l_type || table.l_start != kernel.l_start || table.l_len != kernel.l_len ||
        table.l_pid != kernel.l_pid) {
        CHECK_NE(table.l_type, F_UNLCK);
        CHECK(lock.l_type == F_WRLCK || table.l_type == F_WRLCK);
        check_that_kernel_has(&table, fds[KERNEL]);
    }
}

static void take_step(void)
{
    int *fds = descriptors[below(DESCRIPTORS)];
    bool by_description = below(3) == 0;
    struct flock lock = random_lock();
    int choice = below(100);
    if (choice < 2) {
        reopen(fds);
    } else if (choice < 6) {
        off_t position = below(SIZE);
        CHECK_SYS(lseek(fds[TABLE], position, SEEK_SET));
        CHECK_SYS(lseek(fds[KERNEL], position, SEEK_SET));
    } else if (choice < 14) {
        static const int functions[] = {F_TLOCK, F_ULOCK, F_TEST};
        int function = functions[below(COUNT_OF(functions))];
        check_agreement(error_of(lockf(fds[TABLE], function, lock.l_len)),
                        error_of(lockf(fds[KERNEL], function, lock.l_len)), "lockf's error");
    } else if (choice < 35) {
        /* Older kernels refuse F_OFD_GETLK with F_UNLCK. */
        get_in_both(fds, by_description && lock.l_type != F_UNLCK ? F_OFD_GETLK : F_GETLK, lock);
    } else if (set_in_both(fds, by_description ? F_OFD_SETLK : F_SETLK, lock) != EAGAIN && choice < 50) {
        set_in_both(fds, by_description ? F_OFD_SETLKW : F_SETLKW, lock);
    }
}

static int play(void *turn)
{
    for (int index = 0; index < DESCRIPTORS; index++) {
        if (descriptors[index][TABLE] == 0)
            reopen(descriptors[index]);
    }
    for (;;) {
        CHECK_SYS(sem_post(&game->done));
        CHECK_SYS(sem_wait(turn));
        for (int steps = 1 + below(8); steps > 0; steps--, game->step++)
            take_step();
    }
    return 0;
}

static struct task *start_player(int number)
{
    CHECK_SYS(sem_init(&game->turns[number], 1, 0));
    struct task *player = start_process(play, &game->turns[number]);
    game->pids[number] = player->id;
    CHECK_SYS(sem_wait(&game->done));
    return player;
}

static int stand_by(void *)
{
    int fd = open_named(names[TABLE], O_RDWR);
    CHECK_OK(try_lock(fd, F_RDLCK, 0, 1));
    CHECK_OK(try_lock(fd, F_UNLCK, 0, 1));
    CHECK_SYS(sem_post(&game->done));
    return pause();
}

/* Owners that hold nothing, but make the library take its paths for many owners. */
static const struct {
    const char *name;
    int count;
} bystanders[] = {{"alone", 0}, {"in_a_crowd", 8}, {"in_a_large_crowd", 32}};

TEST_EACH(the_table_agrees_with_the_kernel, bystanders, library_only(), with_options("shm_locks=%s/table"),
          time_limit(180))
{
    struct task *players[PROCESSES];
    game = SHARED(struct game);
    game->seed = setting_or("RECORD_SEED", 1);
    printf("seed %lu\n", game->seed);
    CHECK_SYS(sem_init(&game->done, 1, 0));
    CHECK_SYS(mkdir(case_path("table"), 0700));
    for (int count = 0; count < variant->count; count++) {
        start_process(stand_by, NULL);
        CHECK_SYS(sem_wait(&game->done));
    }
    /* Every player starts with this description, so they share it. */
    for (int side = 0; side < SIDES; side++) {
        descriptors[0][side] = open_named(names[side], O_RDWR);
        CHECK_SYS(ftruncate(descriptors[0][side], SIZE));
    }
    game->pids[PROCESSES] = getpid();
    for (int number = 0; number < PROCESSES; number++)
        players[number] = start_player(number);
    while (game->step < STEPS) {
        int number = below(PROCESSES);
        if (below(100) == 0) {
            kill_process(players[number]);
            players[number] = start_player(number);
        }
        CHECK_SYS(sem_post(&game->turns[number]));
        CHECK_SYS(sem_wait(&game->done));
    }
    printf("%d granted, %d refused\n", game->granted, game->refused);
    CHECK_GE(game->granted, STEPS / 20);
    CHECK_GE(game->refused, STEPS / 20);
    CHECK(table_of(names[TABLE]) != NULL && table_of(names[KERNEL]) == NULL);
}
