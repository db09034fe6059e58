/* The commands of fcntl that take no lock behave as in glibc, whichever engine has the locks. */
#include "records.h"

#include <dlfcn.h>

extern int __fcntl(int, int, ...);

TEST(every_name_is_bound_to_the_library, library_only())
{
    static const char *const names[] = {"fcntl", "fcntl64", "__fcntl", "lockf", "lockf64"};
    for (size_t index = 0; index < COUNT_OF(names); index++) {
        Dl_info found;
        CHECK(dladdr(dlsym(RTLD_DEFAULT, names[index]), &found));
        CHECK_CONTAINS(found.dli_fname, "librsync");
    }
}

TEST_EACH(descriptors_and_flags, engines, ON_EACH_ENGINE)
{
    int fd = open_file();
    CHECK_EQ(fcntl(fd, F_DUPFD, 100), 100);
    CHECK_EQ(fcntl64(fd, F_DUPFD_CLOEXEC, 100), 101);
    CHECK_EQ(__fcntl(100, F_GETFD), 0);
    CHECK_EQ(fcntl(101, F_GETFD), FD_CLOEXEC);
    CHECK_SYS(fcntl(fd, F_SETFL, O_APPEND));
    CHECK_EQ(fcntl(100, F_GETFL) & (O_ACCMODE | O_APPEND), O_RDWR | O_APPEND);
    CHECK_ERRNO(fcntl(fd, F_DUPFD, -1), EINVAL);
    CHECK_ERRNO(fcntl(-1, F_GETFD), EBADF);
    CHECK_ERRNO(fcntl(fd, 9999), EINVAL);
}

TEST_EACH(success_leaves_errno_alone, engines, ON_EACH_ENGINE)
{
    int fd = open_file();
    errno = EXDEV;
    CHECK_EQ(fcntl(fd, F_GETFD), 0);
    CHECK_EQ(lockf(fd, F_LOCK, 1), 0);
    CHECK_EQ(lockf64(fd, F_ULOCK, 1), 0);
    CHECK_EQ(errno, EXDEV);
}

TEST(signal_owner_may_be_a_group)
{
    int ends[2];
    struct f_owner_ex owner;
    CHECK_SYS(pipe(ends));
    CHECK_SYS(fcntl(ends[0], F_SETOWN, getpid()));
    CHECK_EQ(fcntl(ends[0], F_GETOWN), getpid());
    CHECK_SYS(fcntl(ends[0], F_SETOWN, -getpgrp()));
    CHECK_EQ(fcntl(ends[0], F_GETOWN), -getpgrp());
    CHECK_SYS(fcntl(ends[0], F_GETOWN_EX, &owner));
    CHECK_EQ(owner.type, F_OWNER_PGRP);
    CHECK_ERRNO(fcntl(-1, F_GETOWN), EBADF);
}

TEST(pipe_sizes_and_seals)
{
    int ends[2];
    CHECK_SYS(pipe(ends));
    CHECK_EQ(fcntl(ends[1], F_SETPIPE_SZ, 8192), 8192);
    CHECK_EQ(fcntl(ends[0], F_GETPIPE_SZ), 8192);
    int memory = memfd_create("sealed", MFD_ALLOW_SEALING);
    CHECK_SYS(fcntl(memory, F_ADD_SEALS, F_SEAL_GROW));
    CHECK_EQ(fcntl(memory, F_GET_SEALS), F_SEAL_GROW);
}

TEST_EACH(null_lock_is_a_fault, engines, ON_EACH_ENGINE)
{
    int fd = open_file();
    CHECK_SYS(lockf(fd, F_LOCK, 1));
    CHECK_ERRNO(fcntl(fd, F_SETLK, NULL), EFAULT);
    CHECK_ERRNO(fcntl(fd, F_GETLK, NULL), EFAULT);
}

TEST_EACH(so_is_any_lock_out_of_reach, engines, ON_EACH_ENGINE)
{
    static const int commands[] = {F_GETLK, F_SETLK, F_SETLKW, F_OFD_GETLK, F_OFD_SETLK, F_OFD_SETLKW};
    const struct flock request = {.l_type = F_WRLCK, .l_start = 7, .l_len = 1};
    long page = sysconf(_SC_PAGESIZE);
    char *open_page = private_memory(3 * page);
    char *closed = open_page + page;
    CHECK_SYS(mprotect(closed, page, PROT_NONE));
    void *const places[] = {closed, closed - 31, closed + page - 1, (void *)8, (void *)-8, (void *)(1UL << 63)};
    int fd = open_file();
    for (int is_joined = 0; is_joined < 2; is_joined++) {
        for (size_t command = 0; command < COUNT_OF(commands); command++) {
            for (size_t place = 0; place < COUNT_OF(places); place++) {
                CHECK_ERRNO(fcntl(fd, commands[command], places[place]), EFAULT);
                CHECK_ERRNO(fcntl(-1, commands[command], places[place]), EBADF);
            }
        }
        CHECK_SYS(fcntl(fd, F_SETLK, memcpy(closed - sizeof request, &request, sizeof request)));
        CHECK_SYS(fcntl(fd, F_OFD_SETLK, &(struct flock){F_RDLCK, SEEK_SET, 9, 1, 0}));
    }
    CHECK_STR(locks_seen_through(open_file()), "W7+1 R9+1");
}

TEST_EACH(only_a_query_needs_to_write_its_lock, engines, ON_EACH_ENGINE)
{
    const struct flock request = {.l_type = F_WRLCK, .l_start = 7, .l_len = 1, .l_pid = 0};
    long page = sysconf(_SC_PAGESIZE);
    char *memory = private_memory(2 * page);
    void *straddling = memcpy(memory + page - 16, &request, sizeof request);
    void *fixed = memcpy(memory + page + 64, &request, sizeof request);
    struct flock *open_lock = memcpy(memory, &request, sizeof request);
    CHECK_SYS(mprotect(memory + page, page, PROT_READ));
    int fd = open_file();
    for (int is_joined = 0; is_joined < 2; is_joined++) {
        CHECK_ERRNO(fcntl(fd, F_GETLK, fixed), EFAULT);
        CHECK_ERRNO(fcntl(fd, F_OFD_GETLK, fixed), EFAULT);
        CHECK_ERRNO(fcntl(fd, F_GETLK, memcpy(straddling, &request, 16)), EFAULT);
        CHECK_SYS(fcntl(fd, F_SETLK, fixed));
    }
    CHECK_SYS(fcntl(fd, F_GETLK, open_lock));
    CHECK(open_lock->l_type == F_UNLCK && open_lock->l_whence == SEEK_SET && open_lock->l_start == 7);
    CHECK_STR(locks_seen_through(fd), "W7+1");
}
