/* Creating objects and named semaphores: limits, kills, and names that are taken. */
#include "families.h"
#include "filters.h"

#include <glob.h>
#include <sys/resource.h>

static int create_semaphore(const char *name, mode_t mode, void **object)
{
    *object = sem_open(name, O_CREAT | O_EXCL, mode, 0);
    return *object == SEM_FAILED ? errno : 0;
}

static int open_semaphore(const char *name, void **object)
{
    *object = sem_open(name, 0);
    return *object == SEM_FAILED ? errno : 0;
}

static const struct maker {
    const char *name;
    int (*create)(const char *name, mode_t mode, void **object);
    int (*open)(const char *name, void **object);
} makers[] = {
    {"semset", create_semset, open_semset},
    {"waitable", create_waitable, open_waitable},
    {"channel", create_channel, open_channel},
    {"allocator", create_allocator, open_allocator},
    {"semaphore", create_semaphore, open_semaphore},
};

static void limit_file_size(rlim_t size)
{
    struct rlimit limit;
    CHECK_SYS(getrlimit(RLIMIT_FSIZE, &limit));
    limit.rlim_cur = size < limit.rlim_max ? size : limit.rlim_max;
    CHECK_SYS(setrlimit(RLIMIT_FSIZE, &limit));
}

/* The limit would also stop a failed check from writing its message. */
static int create_under_limit(const struct maker *maker, const char *name, rlim_t size)
{
    void *object;
    limit_file_size(size);
    int error = maker->create(name, 0600, &object);
    limit_file_size(RLIM_INFINITY);
    return error;
}

static bool is_in(int (*get)(sigset_t *), int number)
{
    sigset_t set;
    CHECK_SYS(get(&set));
    return sigismember(&set, number);
}

static int get_mask(sigset_t *set)
{
    return sigprocmask(SIG_BLOCK, NULL, set);
}

TEST_EACH(a_limit_on_file_sizes_is_an_error, makers)
{
    const char *name = object_name("object");
    void *object;
    for (rlim_t size = 0; size < sizeof(sem_t); size += sizeof(sem_t) - 1) {
        CHECK_ERROR(create_under_limit(variant, name, size), EFBIG);
        if (variant->create != create_semaphore)
            CHECK_ERROR(create_under_limit(variant, NULL, size), EFBIG);
    }
    CHECK(!is_in(get_mask, SIGXFSZ));
    CHECK_ERROR(variant->open(name, &object), ENOENT);
    CHECK_OK(create_under_limit(variant, name, 8 << 20));
}

TEST(the_programs_own_sigxfsz_is_kept)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGXFSZ);
    CHECK_SYS(sigprocmask(SIG_BLOCK, &set, NULL));
    CHECK_ERROR(create_under_limit(makers, NULL, 0), EFBIG);
    CHECK(!is_in(sigpending, SIGXFSZ));
    CHECK_SYS(raise(SIGXFSZ));
    CHECK_ERROR(create_under_limit(makers, NULL, 0), EFBIG);
    CHECK(is_in(sigpending, SIGXFSZ) && is_in(get_mask, SIGXFSZ));
}

struct attempt {
    const struct maker *maker;
    const char *name;
    int created, opened;
};

static int create_with_cancellation_pending(void *argument)
{
    struct attempt *attempt = argument;
    void *object;
    CHECK_OK(pthread_cancel(pthread_self()));
    attempt->created = attempt->maker->create(attempt->name, 0600, &object);
    attempt->opened = attempt->maker->open(attempt->name, &object);
    pthread_testcancel();
    return 0;
}

TEST_EACH(creating_and_opening_leave_a_cancellation_pending, makers)
{
    struct attempt attempt = {variant, object_name("object"), -1, -1};
    CHECK_EQ(in_thread(create_with_cancellation_pending, &attempt), TASK_CANCELLED);
    CHECK_OK(attempt.created);
    CHECK_OK(attempt.opened);
}

ROLE(nothing)
{
    return 0;
}

static int start_with_settings(void *settings)
{
    CHECK_SYS(dup2(open_named("errors", O_WRONLY), STDERR_FILENO));
    CHECK_SYS(setenv("LIBRSYNC_OPTIONS", settings, 1));
    limit_file_size(0);
    exec_role("nothing", NULL, SAME_AS_CASE);
}

TEST(settings_survive_a_limit_on_file_sizes)
{
    CHECK_EQ(in_process(start_with_settings, "no_such_setting=1"), 0);
    CHECK_EQ(in_process(start_with_settings, "deadlock=report"), 0);
}

TEST_EACH(a_taken_name_is_noticed_before_anything_is_built, makers)
{
    const char *name = object_name("object");
    void *object;
    CHECK_OK(variant->create(name, 0600, &object));
    refuse_calls(SYS_fallocate, ENOSPC);
    refuse_calls(SYS_ftruncate, ENOSPC);
    CHECK_ERROR(variant->create(name, 0600, &object), EEXIST);
    CHECK_OK(variant->open(name, &object));
}

static void kill_self(int)
{
    raise(SIGKILL);
}

/* Returns the victim's id. */
static pid_t kill_creator_at(const struct maker *maker, int call)
{
    const char *name = object_name("unborn");
    void *object;
    pid_t victim = fork();
    CHECK_SYS(victim);
    if (victim == 0) {
        handle_signal(SIGSYS, kill_self, 0);
        answer_calls(call, SECCOMP_RET_TRAP);
        _exit(maker->create(name, 0600, &object));
    }
    int status = wait_status(victim);
    CHECK(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
    CHECK_ERROR(maker->open(name, &object), ENOENT);
    return victim;
}

static bool has_scratch_file(pid_t creator)
{
    glob_t found;
    return glob(formatted("/dev/shm/.rsync-new.%d.*", creator), 0, NULL, &found) == 0;
}

TEST_EACH(a_killed_creator_leaves_nothing, makers)
{
    CHECK(!has_scratch_file(kill_creator_at(variant, SYS_fallocate)));
    CHECK(!has_scratch_file(kill_creator_at(variant, SYS_linkat)));
}

/* As before Linux 6.10. */
static void refuse_links_to_descriptors(void)
{
    answer_calls_with(SYS_linkat, 4, AT_EMPTY_PATH, AT_EMPTY_PATH, SECCOMP_RET_ERRNO | ENOENT);
}

TEST_EACH(an_older_kernel_needs_no_scratch_file, makers)
{
    void *object;
    refuse_links_to_descriptors();
    answer_calls_with(SYS_openat, 2, O_EXCL, O_EXCL, SECCOMP_RET_ERRNO | EIO);
    CHECK_OK(variant->create(object_name("object"), 0600, &object));
    CHECK_OK(variant->open(object_name("object"), &object));
}

TEST(an_older_kernel_without_proc_gets_a_whole_object)
{
    refuse_links_to_descriptors();
    answer_calls_with(SYS_linkat, 4, AT_SYMLINK_FOLLOW, AT_SYMLINK_FOLLOW,
                      SECCOMP_RET_ERRNO | ENOENT);
    rsync_waitable_t *mutex;
    CHECK_OK(rsync_waitable_create_mutex(object_name("mutex"), 0600, OWNED, &mutex));
    CHECK(!has_scratch_file(gettid()));
    CHECK_ERROR(in_thread(try_for, mutex), EAGAIN);
    CHECK_OK(rsync_waitable_unlock(mutex));
}

TEST(without_nameless_files_the_next_creator_clears_up)
{
    void *object;
    answer_calls_with(SYS_openat, 2, O_TMPFILE, O_TMPFILE, SECCOMP_RET_ERRNO | EOPNOTSUPP);
    const char *living = formatted("/dev/shm/.rsync-new.%d.%s", getpid(), object_name("file") + 1);
    CHECK_SYS(open(living, O_CREAT | O_WRONLY, 0600));
    pid_t victim = kill_creator_at(makers, SYS_linkat);
    CHECK_OK(makers->create(object_name("object"), 0600, &object));
    CHECK(!has_scratch_file(victim));
    CHECK_SYS(unlink(living));
}
