#include "test.h"

#include <glob.h>
#include <sys/resource.h>

enum { NOBODY = 65534 };

#define CHECK_OPEN_FAILS(call, error) CHECK_ERROR((call) == SEM_FAILED ? errno : 0, error)

static sem_t *create(const char *name, unsigned value)
{
    sem_t *semaphore = sem_open(name, O_CREAT | O_EXCL, 0600, value);
    CHECK_OPEN_FAILS(semaphore, 0);
    return semaphore;
}

static int value_of(sem_t *semaphore)
{
    int value;
    CHECK_SYS(sem_getvalue(semaphore, &value));
    return value;
}

static const char *file_of(const char *name)
{
    return formatted("/dev/shm/sem.%s", name + 1);
}

static size_t count_matches(const char *pattern)
{
    glob_t found;
    return glob(pattern, 0, NULL, &found) == 0 ? found.gl_pathc : 0;
}

static bool is_mapped(void *address)
{
    return msync(address, 1, MS_ASYNC) == 0;
}

TEST(outlives_its_handles_until_unlinked)
{
    const char *name = object_name("a");
    CHECK_SYS(sem_close(create(name, 3)));
    CHECK_SYS(access(file_of(name), F_OK));
    CHECK_EQ(value_of(sem_open(name, 0)), 3);
    CHECK_SYS(sem_unlink(name));
    CHECK_ERRNO(access(file_of(name), F_OK), ENOENT);
    CHECK_ERRNO(sem_unlink(name), ENOENT);
    CHECK_OPEN_FAILS(sem_open(name, 0), ENOENT);
}

TEST(creating_again_changes_nothing)
{
    const char *name = object_name("a");
    sem_t *semaphore = create(name, 3);
    CHECK_OPEN_FAILS(sem_open(name, O_CREAT | O_EXCL, 0600, 9), EEXIST);
    CHECK(sem_open(name, O_CREAT, 0600, 9) == semaphore);
    CHECK(sem_open(name, O_EXCL) == semaphore);
    CHECK(sem_open(name, O_RDONLY) == semaphore);
    CHECK_EQ(value_of(semaphore), 3);
}

TEST(one_address_until_the_last_close)
{
    const char *name = object_name("a");
    sem_t *semaphore = create(name, 0);
    CHECK(sem_open(name, 0) == semaphore);
    CHECK_SYS(sem_close(semaphore));
    CHECK_SYS(sem_post(semaphore));
    CHECK_SYS(sem_close(semaphore));
    CHECK(!is_mapped(semaphore));
    CHECK_ERRNO(sem_close(semaphore), EINVAL);
}

TEST(unlinked_while_open_it_works_and_its_name_is_free)
{
    const char *name = object_name("a");
    sem_t *old = create(name, 1);
    CHECK_SYS(sem_unlink(name));
    sem_t *fresh = create(name, 5);
    CHECK(fresh != old);
    CHECK(sem_open(name, 0) == fresh);
    CHECK_SYS(sem_post(old));
    CHECK_EQ(value_of(old), 2);
    CHECK_SYS(sem_close(old));
    CHECK_EQ(value_of(fresh), 5);
}

TEST(leading_slashes_are_optional)
{
    const char *name = object_name("a");
    create(name, 4);
    CHECK_EQ(value_of(sem_open(name + 1, 0)), 4);
    CHECK_EQ(value_of(sem_open(formatted("//%s", name), 0)), 4);
    CHECK_SYS(sem_unlink(name + 1));
}

TEST(malformed_names_are_refused)
{
    const char *names[] = {"", "/", "//", object_name("a/b"), object_name("a/")};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        CHECK_OPEN_FAILS(sem_open(names[i], O_CREAT, 0600, 0), EINVAL);
        CHECK_ERRNO(sem_unlink(names[i]), ENOENT);
    }
}

static const char *name_of_length(int length)
{
    const char *stem = object_name("");
    return formatted("%s%0*d", stem, length + 1 - (int)strlen(stem), 0);
}

TEST(longest_name_has_251_characters)
{
    create(name_of_length(251), 0);
    CHECK_SYS(sem_unlink(name_of_length(251)));
    CHECK_OPEN_FAILS(sem_open(name_of_length(252), O_CREAT, 0600, 0), ENAMETOOLONG);
}

TEST(far_too_long_a_name_is_called_so,
     glibc_differs("gives EINVAL or ENOENT", "expected 36 (ENAMETOOLONG)"))
{
    CHECK_OPEN_FAILS(sem_open(name_of_length(5000), O_CREAT, 0600, 0), ENAMETOOLONG);
    CHECK_ERRNO(sem_unlink(name_of_length(5000)), ENAMETOOLONG);
}

TEST(too_large_a_value_creates_nothing)
{
    const char *name = object_name("a");
    CHECK_OPEN_FAILS(sem_open(name, O_CREAT, 0600, SEM_VALUE_MAX + 1u), EINVAL);
    sem_t *semaphore = create(name, SEM_VALUE_MAX);
    CHECK_ERRNO(sem_post(semaphore), EOVERFLOW);
}

TEST(mode_is_masked_by_the_umask)
{
    const char *name = object_name("a");
    struct stat status;
    umask(027);
    CHECK(sem_open(name, O_CREAT, 0666, 0) != SEM_FAILED);
    CHECK_SYS(stat(file_of(name), &status));
    CHECK_EQ(status.st_mode & 07777, 0640);
    CHECK_EQ(status.st_size, sizeof(sem_t));
    CHECK_EQ(status.st_nlink, 1);
}

TEST(permissions_bind_other_users)
{
    require_root();
    umask(0);
    CHECK(sem_open(object_name("read"), O_CREAT, 0644, 0) != SEM_FAILED);
    CHECK_SYS(sem_close(sem_open(object_name("all"), O_CREAT, 0666, 0)));
    CHECK_SYS(seteuid(NOBODY));
    CHECK_OPEN_FAILS(sem_open(object_name("read"), 0), EACCES);
    CHECK_OPEN_FAILS(sem_open(object_name("read"), O_CREAT, 0666, 0), EACCES);
    CHECK_ERRNO(sem_unlink(object_name("read")), EACCES);
    CHECK_OPEN_FAILS(sem_open(object_name("all"), 0), 0);
    CHECK_OPEN_FAILS(sem_open(object_name("own"), O_CREAT, 0, 1), 0);
}

TEST(symbolic_link_is_not_followed)
{
    create(object_name("target"), 0);
    CHECK_SYS(symlink(file_of(object_name("target")), file_of(object_name("link"))));
    CHECK_OPEN_FAILS(sem_open(object_name("link"), 0), ELOOP);
}

TEST(empty_file_is_refused,
     glibc_differs("maps it, and the first use gets SIGBUS", "(success), expected"))
{
    CHECK_SYS(creat(file_of(object_name("a")), 0600));
    CHECK_OPEN_FAILS(sem_open(object_name("a"), 0), EINVAL);
}

TEST(holds_no_descriptor)
{
    size_t before = count_matches("/proc/self/fd/*");
    sem_t *semaphores[300];
    for (size_t i = 0; i < COUNT_OF(semaphores); i++)
        semaphores[i] = create(object_name(formatted("%zu", i)), (unsigned)i);
    CHECK_EQ(count_matches("/proc/self/fd/*"), before);
    for (size_t i = 0; i < COUNT_OF(semaphores); i++) {
        CHECK_EQ(value_of(semaphores[i]), i);
        CHECK_SYS(sem_close(semaphores[i]));
    }
}

TEST(needs_a_free_descriptor)
{
    CHECK_SYS(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0}));
    CHECK_OPEN_FAILS(sem_open(object_name("a"), O_CREAT, 0600, 0), EMFILE);
}

enum { RACERS = 4, RACES = 100 };

struct race {
    int arrivals;
    int winners[RACES];
};

static int race_to_create(void *pointer)
{
    struct race *race = pointer;
    ADD(race->arrivals, 1);
    WAIT_UNTIL(LOAD(race->arrivals) == RACERS);
    for (int i = 0; i < RACES; i++) {
        sem_t *either = sem_open(object_name(formatted("either%d", i)), O_CREAT, 0600, RACERS);
        CHECK_OPEN_FAILS(either, 0);
        CHECK_SYS(sem_trywait(either));
        CHECK_SYS(sem_close(either));
        if (sem_open(object_name(formatted("only%d", i)), O_CREAT | O_EXCL, 0600, 0) != SEM_FAILED)
            ADD(race->winners[i], 1);
        else
            CHECK_ERROR(errno, EEXIST);
    }
    return 0;
}

TEST_EACH(creation_is_atomic, task_kinds)
{
    struct race *race = SHARED(struct race);
    run_together(RACERS, variant->is_process, race_to_create, race);
    for (int i = 0; i < RACES; i++) {
        CHECK_EQ(race->winners[i], 1);
        CHECK_EQ(value_of(sem_open(object_name(formatted("either%d", i)), 0)), 0);
    }
}

ROLE(wait_by_name)
{
    return sem_wait(sem_open(argument, 0));
}

TEST(wakes_an_unrelated_process)
{
    sem_t *semaphore = create(object_name("a"), 0);
    struct task *waiter = blocked(start_role("wait_by_name", object_name("a"), SAME_AS_CASE));
    CHECK_SYS(sem_post(semaphore));
    CHECK_OK(finish(waiter));
}

static int open_and_close(void *name)
{
    sem_t *semaphore = sem_open(name, 0);
    CHECK_OPEN_FAILS(semaphore, 0);
    return sem_close(semaphore);
}

static int should_stop;

static int keep_opening(void *name)
{
    while (!LOAD(should_stop))
        CHECK_OK(open_and_close(name));
    return 0;
}

TEST(child_of_a_fork_during_an_open_can_open,
     glibc_differs("leaves its table locked", "is_finished(child)"))
{
    char *name = strdup(object_name("a"));
    CHECK_SYS(sem_close(create(name, 0)));
    struct task *opener = start_thread(keep_opening, name);
    /* glibc gets as many forks as it takes to meet an open. */
    for (int i = 0; i < 100 || !on_library(); i++) {
        struct task *child = start_process(open_and_close, name);
        CHECK_OK(finish_soon(child));
    }
    STORE(should_stop, true);
    CHECK_OK(finish(opener));
}
