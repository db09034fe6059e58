/* Reads a table as docs/internals/formats.md says, with none of the library's code. */
#include "records.h"

enum { STATE = TABLE_STATE / 32, OWNERS = TABLE_OWNERS / 32, WAITERS = TABLE_WAITERS / 32 };

static const uint64_t TOP = 1UL << 63;
static const uint64_t WINDOW = 0x7a5cUL << 48;

static const uint64_t (*cells)[4];

static const uint64_t *sealed(uint64_t number)
{
    const uint64_t *cell = cells[number];
    CHECK_EQ(cell[3], seal_of(number, cell[0], cell[1], cell[2]));
    return cell;
}

static int first_byte_of_a_token(void *offset)
{
    struct flock lock = {.l_type = F_WRLCK, .l_start = WINDOW, .l_len = 1UL << 48};
    CHECK_SYS(syscall(SYS_fcntl, open_file(), F_GETLK, &lock));
    CHECK(lock.l_type == F_RDLCK && lock.l_len == 1 && lock.l_pid == getppid());
    *(uint64_t *)offset = lock.l_start;
    return 0;
}

TEST(a_table_is_laid_out_as_documented, ON_TABLE)
{
    uint64_t *token = SHARED(uint64_t);
    int fd = open_locked(F_RDLCK, 10, 5);
    CHECK_OK(try_lock(fd, F_WRLCK, 20, 0));
    CHECK_OK(in_process(first_byte_of_a_token, token));
    struct task *waiter = start_queued(1, wait_request, REQUEST(F_WRLCK, 12, 2));
    /* A copy, taken between two of the waiter's updates. */
    static uint64_t copy[TABLE_NODES / 32 + 128][4];
    static uint64_t again[COUNT_OF(copy)][4];
    int table = open_table();
    cells = (const uint64_t (*)[4])copy;
    WAIT_UNTIL(pread(table, copy, sizeof copy, 0) == sizeof copy &&
               pread(table, again, sizeof again, 0) == sizeof again && memcmp(copy, again, sizeof copy) == 0 &&
               (uint32_t)copy[STATE + 1][0] == 0);

    CHECK(memcmp(copy, "rsyncRLT\1\0\0\0\0\0\0", 16) == 0);
    CHECK_STR((char *)copy + TABLE_PATH, case_path("file"));
    CHECK_EQ(copy[STATE + 1][0], pair(0, 0x9e3779b1));
    const uint64_t *state = sealed(STATE);
    CHECK(state[0] == pair(0, 1) && (uint32_t)state[1] == 128 && state[2] == pair(2, 1));

    const uint64_t *owner = sealed(OWNERS);
    uint64_t id = strtoul(strrchr(table_of("file"), '.') + 1, NULL, 10);
    CHECK(owner[0] == pair(getpid(), getpid()) && owner[1] >> 32 == (1 | 4));
    CHECK_EQ(*token, WINDOW + (id << 20) + (uint32_t)owner[1]);
    const uint64_t *holdings = sealed(OWNERS + 1);
    CHECK(holdings[0] == (TOP | 20) && holdings[1] == (TOP | INT64_MAX));
    CHECK_EQ(holdings[2], pair(TABLE_NODES / 32, 0));
    const uint64_t *node = sealed(TABLE_NODES / 32);
    CHECK(node[0] == 10 && node[1] == 14 && node[2] == 0);

    const uint64_t *request = sealed(WAITERS);
    CHECK(request[0] == 12 && request[1] == 13 && request[2] != 0);
    CHECK_EQ(sealed(WAITERS + 1)[0], pair(1, 1));
    CHECK_EQ(sealed(WAITERS + 1)[1], pair(waiter->id, waiter->id));
}
