/* Which users share a table. The ids belong to nobody. */
#include "records.h"

#include <grp.h>
#include <sys/xattr.h>

enum { OWNER = 61001, MEMBER, NAMED, STRANGER, FILE_GROUP = 61100 };

static void become(uid_t user)
{
    gid_t group = FILE_GROUP;
    CHECK_SYS(setgroups(user == MEMBER, &group));
    CHECK_SYS(setgid(user));
    CHECK_SYS(setuid(user));
}

static void make_file(mode_t mode, int named_rights)
{
    require_root();
    int fd = open_file();
    CHECK_SYS(fchown(fd, OWNER, FILE_GROUP));
    CHECK_SYS(fchmod(fd, mode));
    if (named_rights >= 0) {
        struct {
            uint32_t version;
            struct {
                uint16_t tag;
                uint16_t rights;
                uint32_t id;
            } entries[5];
        } list = {2, {{1, 6, 0}, {2, named_rights, NAMED}, {4, mode >> 3 & 7, 0}, {16, 6, 0}, {32, mode & 7, 0}}};
        if (fsetxattr(fd, "system.posix_acl_access", &list, sizeof list, 0) != 0)
            skip_case("the file system has no access lists");
    }
    CHECK_SYS(close(fd));
}

static uid_t next_user;

static int hold_as_user(void *holds)
{
    become(next_user);
    CHECK_OK(try_lock(open(case_path("file"), O_RDWR), F_WRLCK, 0, 1));
    STORE(*(int *)holds, 1);
    return pause();
}

static void start_holder_as(uid_t user)
{
    int *holds = SHARED(int);
    next_user = user;
    start_process(hold_as_user, holds);
    WAIT_UNTIL(LOAD(*holds));
}

static int check_as_user(void *table)
{
    become(next_user);
    int fd = open(case_path("file"), O_RDONLY);
    CHECK_EQ(access(table, R_OK) == 0, fd >= 0);
    CHECK_EQ(access(table, W_OK) == 0, fd >= 0);
    if (fd >= 0) {
        CHECK_ERROR(try_lock(fd, F_RDLCK, 0, 1), EAGAIN);
        CHECK_OK(try_lock(fd, F_RDLCK, 1, 1));
    }
    return 0;
}

static void check_every_user(void)
{
    for (next_user = OWNER; next_user <= STRANGER; next_user++)
        CHECK_OK(in_process(check_as_user, (void *)table_of("file")));
}

static const struct {
    const char *name;
    mode_t mode;
    int named_rights;
    uid_t creator;
} files[] = {
    {"private", 0600, -1, OWNER},
    {"private_made_by_root", 0600, -1, 0},
    {"group_made_by_the_owner_outside_it", 0640, -1, OWNER},
    {"group_made_by_a_member", 0660, -1, MEMBER},
    {"world_readable", 0644, -1, OWNER},
    {"world_made_by_a_stranger", 0666, -1, STRANGER},
    {"all_but_the_group", 0606, -1, STRANGER},
    {"named_user", 0600, 6, NAMED},
    {"all_but_a_named_user", 0666, 0, MEMBER},
};

TEST_EACH(a_table_is_open_to_exactly_those_who_can_lock, files, ON_TABLE)
{
    make_file(variant->mode, variant->named_rights);
    start_holder_as(variant->creator);
    check_every_user();
}

static const struct {
    const char *name;
    mode_t file_mode;
    mode_t folder_mode;
    uid_t folder_owner;
    uid_t creator;
} folders[] = {
    {"private", 0644, 0700, OWNER, OWNER},
    {"private_with_a_groups_file", 0660, 0700, OWNER, 0},
    {"a_groups", 0666, 0750, OWNER, MEMBER},
    {"another_users", 0666, 0700, NAMED, NAMED},
    {"unlisted_but_open", 0644, 0711, OWNER, OWNER},
};

TEST_EACH(a_folder_that_hides_the_file_hides_its_table, folders, ON_TABLE)
{
    make_file(variant->file_mode, -1);
    CHECK_SYS(chown(case_path("file"), variant->folder_owner, FILE_GROUP));
    CHECK_SYS(chown(case_directory(), variant->folder_owner, FILE_GROUP));
    CHECK_SYS(chmod(case_directory(), variant->folder_mode));
    start_holder_as(variant->creator);
    check_every_user();
}

TEST(a_change_of_mode_reaches_the_table_when_its_owner_joins, ON_TABLE)
{
    make_file(0600, -1);
    start_holder_as(OWNER);
    CHECK_SYS(chmod(case_path("file"), 0640));
    check_every_user();
}

TEST(a_table_that_a_stranger_owns_is_refused, ON_TABLE)
{
    make_file(0660, -1);
    start_holder_as(OWNER);
    CHECK_SYS(chown(table_of("file"), STRANGER, STRANGER));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 5, 1), ENOLCK);
    CHECK_CONTAINS(case_output(), "not made by a user of the file");
}

TEST(a_table_planted_in_advance_is_never_used, ON_TABLE)
{
    make_file(0600, -1);
    struct holder *earlier = start_holder(try_lock, F_WRLCK, 0, 1);
    const char *name = table_of("file");
    release(earlier);
    unlink(name);
    CHECK_SYS(symlink(case_path("bait"), name));
    start_holder_as(OWNER);
    CHECK_SYS(unlink(name));
    CHECK_ERROR(OTHER_TRIES(F_WRLCK, 0, 1), EAGAIN);
    CHECK_ERRNO(access(case_path("bait"), F_OK), ENOENT);
}

static int lock_without_reading(void *)
{
    become(STRANGER);
    int fd = open(case_path("file"), O_WRONLY);
    return try_lock(fd, F_WRLCK, 0, 1);
}

TEST(a_user_who_cannot_read_is_an_outsider, ON_TABLE)
{
    make_file(0622, -1);
    CHECK_OK(in_process(lock_without_reading, NULL));
    CHECK(table_of("file") == NULL);
    start_holder_as(OWNER);
    CHECK_ERROR(in_process(lock_without_reading, NULL), EAGAIN);
}
