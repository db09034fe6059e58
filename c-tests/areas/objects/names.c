/* What the families share: names, permissions, and files that cannot be trusted. */
#include "families.h"

#include <sys/mount.h>

TEST_EACH(an_errno_of_zero_stays, families)
{
    void *object;
    errno = 0;
    CHECK_OK(variant->create(NULL, 0600, &object));
    CHECK_OK(variant->close(object));
    CHECK_EQ(errno, 0);
}

TEST_EACH(a_name_outlives_handles_and_handles_outlive_it, families)
{
    const char *name = object_name("object");
    void *first;
    void *second;
    errno = EDOM;
    CHECK_ERROR(variant->open(name, &first), ENOENT);
    CHECK_OK(variant->create(name, 0600, &first));
    CHECK_ERROR(variant->create(name, 0600, &second), EEXIST);
    CHECK_OK(variant->give(first));
    CHECK_OK(variant->close(first));
    CHECK_EQ(errno, EDOM);

    CHECK_OK(variant->open(name + 1, &second));
    CHECK_OK(variant->unlink(name));
    CHECK_ERROR(variant->unlink(name), ENOENT);
    CHECK_OK(variant->create(name, 0600, &first));
    CHECK_ERROR(variant->take(first), EAGAIN);
    CHECK_OK(variant->take(second));
}

TEST_EACH(the_longest_name_fits, families)
{
    void *object;
    const char *start = object_name("") + 1;
    const char *name = formatted("%s%0*d", start, RSYNC_NAME_MAX - (int)strlen(start), 0);
    CHECK_OK(variant->create(name, 0600, &object));
    CHECK_OK(variant->unlink(name));
}

TEST_EACH(bad_arguments, families)
{
    void *object;
    CHECK_ERROR(variant->create("", 0600, &object), EINVAL);
    CHECK_ERROR(variant->create("a/b", 0600, &object), EINVAL);
    CHECK_ERROR(variant->create(formatted("%0255d", 0), 0600, &object), ENAMETOOLONG);
    CHECK_ERROR(variant->create(object_name("object"), 04600, &object), EINVAL);
    CHECK_ERROR(variant->create(object_name("object"), 0600, NULL), EINVAL);
    CHECK_ERROR(variant->open(object_name("object"), &object), ENOENT);
    CHECK_ERROR(variant->open(NULL, &object), EINVAL);
    CHECK_ERROR(variant->unlink(NULL), EINVAL);
    CHECK_ERROR(variant->close(NULL), EINVAL);
    CHECK_ERROR(variant->give(NULL), EINVAL);
    CHECK_ERROR(variant->take(NULL), EINVAL);
}

static int open_as_nobody(void *pointer)
{
    const struct family *family = pointer;
    void *object;
    CHECK_SYS(setgid(65534));
    CHECK_SYS(setuid(65534));
    CHECK_ERROR(family->open(object_name("private"), &object), EACCES);
    CHECK_ERROR(family->unlink(object_name("public")), EACCES);
    CHECK_OK(family->open(object_name("public"), &object));
    return family->take(object);
}

TEST_EACH(permissions, families)
{
    require_root();
    void *object;
    umask(022);
    CHECK_OK(variant->create(object_name("private"), 0666, &object));
    umask(0);
    CHECK_OK(variant->create(object_name("public"), 0666, &object));
    CHECK_OK(variant->give(object));
    CHECK_OK(in_process(open_as_nobody, (void *)variant));
}

static int create_or_open(void *pointer)
{
    const struct family *family = pointer;
    int created = 0;
    for (int round = 0; round < 30; round++) {
        const char *name = object_name(formatted("%d", round));
        void *object;
        int error = family->create(name, 0600, &object);
        created += error == 0;
        CHECK_OK(error == EEXIST ? family->open(name, &object) : error);
        CHECK_OK(family->give(object));
        CHECK_OK(family->take(object));
        CHECK_OK(family->close(object));
    }
    return created;
}

TEST_EACH(racing_creators_never_see_half_an_object, families)
{
    struct task *racers[3];
    int created = 0;
    start_all(racers, COUNT_OF(racers), AS_PROCESSES, create_or_open, (void *)variant);
    for (size_t i = 0; i < COUNT_OF(racers); i++)
        created += finish(racers[i]);
    CHECK_EQ(created, 30);
}

/* Creates a named object afresh, and returns a descriptor for its file. */
static int fresh_file(const struct family *family, const char *name)
{
    void *object;
    family->unlink(name);
    CHECK_OK(family->create(name, 0600, &object));
    CHECK_OK(family->close(object));
    int file = open(file_of(family, name), O_RDWR);
    CHECK_SYS(file);
    return file;
}

TEST_EACH(damage_is_reported, families)
{
    const char *name = object_name("object");
    void *object;
    CHECK_SYS(pwrite(fresh_file(variant, name), "\2", 1, 8));
    CHECK_ERROR(variant->open(name, &object), EPROTO);

    const off_t places[] = {0, 12, 16, 24, 63, variant->lock + 16};
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        CHECK_SYS(pwrite(fresh_file(variant, name), "\x55\x55", 2, places[i]));
        CHECK_ERROR(variant->open(name, &object), EBADMSG);
    }
    const off_t lengths[] = {0, 10, 64, 4096};
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        CHECK_SYS(ftruncate(fresh_file(variant, name), lengths[i]));
        CHECK_ERROR(variant->open(name, &object), EBADMSG);
    }

    const struct family *other = &families[(variant - families + 1) % COUNT_OF(families)];
    fresh_file(other, name);
    CHECK_SYS(rename(file_of(other, name), file_of(variant, name)));
    CHECK_ERROR(variant->open(name, &object), EBADMSG);
    CHECK_OK(variant->unlink(name));
}

static int open_object(void *pointer)
{
    const struct family *family = pointer;
    void *object;
    return family->open(object_name("object"), &object);
}

static int open_from_new_pid_namespace(void *family)
{
    enter_namespace(CLONE_NEWPID);
    return in_process(open_object, family);
}

TEST_EACH(another_pid_namespace_is_refused, families)
{
    fresh_file(variant, object_name("object"));
    CHECK_ERROR(in_process(open_from_new_pid_namespace, (void *)variant), EXDEV);
}

TEST(a_full_file_system_is_an_error_and_no_sigbus)
{
    enter_namespace(CLONE_NEWNS);
    CHECK_SYS(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
    CHECK_SYS(mount("small", "/dev/shm", "tmpfs", 0, "size=8k"));
    rsync_channel_t *channel;
    rsync_semset_t *set;
    CHECK_ERROR(rsync_channel_create("big", 0600, 100, 4096, &channel), ENOSPC);
    CHECK_OK(rsync_semset_create("set", 0600, 1, NULL, &set));
    CHECK_ERROR(rsync_semset_apply(set, OPS({0, 0, -1})), ENOSPC);
    CHECK_OK(rsync_semset_apply(set, OPS({0, 0, 1})));
    CHECK_EQ(value_of(set, 0), 1);
}
