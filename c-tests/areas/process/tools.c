/* Beside libfaketime and the race detectors. */
#include "launch.h"

#include <sys/personality.h>

static const struct faking {
    const char *name;
    const char *file;
    const char *time;
    bool is_ours_first;
} fakings[] = {
    {"future+ours_first", "libfaketime.so.1", "+1d", true},
    {"future+ours_last", "libfaketime.so.1", "+1d", false},
    {"past+ours_first", "libfaketime.so.1", "-1d", true},
    {"past+ours_last", "libfaketime.so.1", "-1d", false},
    {"threaded+date+ours_first", "libfaketimeMT.so.1", "@2001-02-03 04:05:06", true},
    {"threaded+future+ours_last", "libfaketimeMT.so.1", "+1d", false},
};

TEST_EACH(faked_time_leaves_a_wait_its_length, fakings)
{
    const char *faker = formatted("/usr/$LIB/faketime/%s", variant->file);
    require_preloadable(faker, "faketime");
    CHECK_SYS(setenv("FAKETIME", variant->time, 1));
    struct launch launch = {.program = "timed_calls", .preload = preload_beside(faker, variant->is_ours_first)};
    CHECK_STR(run(launch).out, implementation_name());
    launch.options = "shared=rsync";
    CHECK_STR(run(launch).out, implementation_name());
}

static const struct detector {
    const char *name;
    const char *program;
    const char *valgrind_tool;
    bool is_linked;
} detectors[] = {
    {"helgrind", "race_free", "--tool=helgrind", false},
    {"drd", "race_free", "--tool=drd", false},
    {"helgrind+linked", "linked_race_free", "--tool=helgrind", true},
    {"tsan", "race_free_tsan", NULL, false},
    {"static_tsan", "race_free_static_tsan", NULL, false},
    {"tsan+linked", "linked_race_free_tsan", NULL, true},
};

/* gcc 12's ThreadSanitizer cannot start under the widest address randomisation. */
static void fix_addresses(void)
{
    personality(ADDR_NO_RANDOMIZE);
}

TEST_EACH(race_detector_reports_only_a_real_race, detectors, library_only(), time_limit(120))
{
    if (variant->valgrind_tool != NULL && system("command -v valgrind") != 0)
        skip_case("needs valgrind");
    CHECK_SYS(setenv("TSAN_OPTIONS", "exitcode=0 atexit_sleep_ms=0", 1));
    struct launch launch = {
        .program = variant->program,
        .valgrind_tool = variant->valgrind_tool,
        .preload = variant->is_linked ? "" : ours(),
        .prepare = fix_addresses,
    };
    struct printed printed = run(launch);
    CHECK_STR(printed.out, "library");
    CHECK_STR(printed.err, "");
    launch.argument = "race";
    CHECK_CONTAINS(run(launch).err, "race_free.c:");
}

/* The library's constructor runs before the sanitizers' own. */
TEST(diagnostics_leave_a_sanitizer_working, library_only())
{
    CHECK_SYS(setenv("TSAN_OPTIONS", "atexit_sleep_ms=0", 1));
    CHECK_SYS(setenv("ASAN_OPTIONS", "verify_asan_link_order=0:detect_leaks=0", 1));
    struct launch launch = {.program = "race_free_static_tsan", .prepare = fix_addresses};
    launch.options = formatted("deadlock=abort,shm_locks=%s", case_path(""));
    CHECK_CONTAINS(run(launch).err, "no deadlock reports under ThreadSanitizer");
    launch.program = "race_free_asan";
    CHECK_STR(run(launch).err, "");
}
