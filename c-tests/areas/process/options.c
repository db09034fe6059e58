/* How LIBRSYNC_OPTIONS is read. waits/ and mixed/ test what `spin` and `shared` do. */
#include "launch.h"
#include "objects.h"

enum { NOBODY = 65534 };

static int count_lines(const char *text)
{
    int lines = 0;
    for (const char *at = text; *at != '\0'; at++)
        lines += *at == '\n';
    CHECK(text[0] == '\0' || text[strlen(text) - 1] == '\n');
    return lines;
}

static const char *complaints_about(struct launch launch)
{
    struct printed printed = run(launch);
    CHECK_STR(printed.out, "preinit library atexit");
    return printed.err;
}

static const struct example {
    const char *name;
    const char *options;
    int lines;
    const char *named;
} examples[] = {
    {"empty", "", 0, ""},
    {"spin_off", "spin=off", 0, ""},
    {"shared_libc", "shared=libc", 0, ""},
    {"both", "spin=off,shared=libc", 0, ""},
    {"defaults_by_name", "spin=on,shared=rsync", 0, ""},
    {"stray_commas", ",spin=off,,", 0, ""},
    {"capitals", "SPIN=Off,Shared=LIBC", 0, ""},
    {"spaces", " spin = off  shared=libc\r\n", 0, ""},
    {"semicolons", "spin=off; shared=libc;", 0, ""},
    {"colons", "spin=off:shared=libc", 0, ""},
    {"quotes", "\"spin=off\"", 0, ""},
    {"quoted_values", "spin='off' shm_locks=\"/tmp\"", 0, ""},
    {"quoted_settings", "\"spin=off\",\"shared=libc\"", 0, ""},
    {"stray_word", "locks=libc verbose", 1, "ignoring 'verbose'"},
    {"stray_word_after_a_folder", "shm_locks=/tmp verbose", 1, "'/tmp verbose'"},
    {"semicolon_between_folders", "shm_locks=/tmp;/srv", 1, "'/tmp;/srv'"},
    {"unexpanded_folder", "shm_locks=/tmp:~/data", 1, "'~/data'"},
    {"folder_to_come", "shm_locks=/tmp/not-yet_there.d", 0, ""},
    {"space_after_a_folder", "shm_locks=/tmp spin=off", 0, ""},
    {"colon_after_a_folder", "shm_locks=/tmp:spin=off", 1, "ambiguous: taking 'spin=off' as a setting"},
    {"mistake_after_a_folder", "shm_locks=/tmp;spn=off", 1, "ambiguous: taking '/tmp;spn=off' as a folder"},
    {"unknown_key", "colour=red", 1, "colour"},
    {"longer_key", "spinning=off", 1, "spinning"},
    {"bad_value", "spin=sometimes", 1, "sometimes"},
    {"longer_value", "shared=libcs", 1, "libcs"},
    {"empty_value", "shared=", 1, "shared"},
    {"no_value", "shared", 1, "shared"},
    {"no_key", "=off", 1, "LIBRSYNC_OPTIONS"},
    {"two_mistakes", "colour=red,spin=off,size=9", 2, "size"},
    {"not_utf8", "colour\xff=\xfe", 1, "colour"},
    {"line_break", "colour\nful=red", 1, "colour"},
    {"format_string", "%s%n=1", 1, "%s%n"},
};

TEST_EACH(each_mistake_gets_one_line_and_the_program_runs_on, examples, library_only())
{
    const char *complaints = complaints_about((struct launch){.options = variant->options});
    CHECK_EQ(count_lines(complaints), variant->lines);
    CHECK_CONTAINS(complaints, variant->named);
}

TEST(very_long_key_gets_one_line, library_only())
{
    const char *options = formatted("colour%0100000d=red", 0);
    const char *complaints = complaints_about((struct launch){.options = options});
    CHECK_EQ(count_lines(complaints), 1);
    CHECK_CONTAINS(complaints, "colour");
}

static void close_standard_error(void)
{
    CHECK_SYS(close(STDERR_FILENO));
}

TEST(mistake_without_standard_error_is_harmless, library_only())
{
    struct launch launch = {.options = "colour=red", .prepare = close_standard_error};
    CHECK_STR(complaints_about(launch), "");
}

ROLE(create_barrier)
{
    pthread_barrier_t *barrier = named_memory(argument, sizeof *barrier);
    init_barrier(barrier, true, 3);
    return 0;
}

static bool creates_glibcs_barrier(const char *options)
{
    size_t size = sizeof(pthread_barrier_t);
    CHECK_SYS(setenv("LIBRSYNC_OPTIONS", options, 1));
    CHECK_OK(in_role("create_barrier", "glibc", GLIBC));
    CHECK_OK(in_role("create_barrier", "library", LIBRARY));
    return memcmp(named_memory("glibc", size), named_memory("library", size), size) == 0;
}

static const struct spelling {
    const char *name;
    const char *options;
} spellings[] = {
    {"beside_mistakes", "colour=red,shared=rsync,spin=sometimes"},
    {"capitals", "SHARED=Rsync"},
    {"spaces", "spin=off shared = rsync futex=on"},
    {"semicolons", "spin=off;shared=rsync;"},
    {"colons", "spin=off:shared=rsync:futex=on"},
    {"quoted", "shared=\"rsync\""},
    {"before_a_stray_word", "shared=rsync verbose"},
    {"after_a_folder", "shm_locks=/No Such/Folder:shared=rsync"},
};

TEST_EACH(setting_takes_effect, spellings, library_only())
{
    CHECK(creates_glibcs_barrier("colour=red"));
    CHECK(!creates_glibcs_barrier(variant->options));
}

TEST(folder_that_looks_like_a_setting_stays_a_folder, library_only())
{
    const char *folder = case_path("Data shared=rsync");
    CHECK_SYS(mkdir(folder, 0700));
    CHECK(creates_glibcs_barrier(formatted("shm_locks=%s", folder)));
}

/* The real and effective users then differ, as the set-user-ID bit would leave them. */
static void change_real_user(void)
{
    CHECK_SYS(setresuid(NOBODY, 0, 0));
}

TEST(set_user_id_program_ignores_the_variable, library_only())
{
    require_root();
    struct launch launch = {.program = "linked_program", .preload = "", .options = "colour=red"};
    CHECK_CONTAINS(complaints_about(launch), "colour");
    launch.prepare = change_real_user;
    CHECK_STR(complaints_about(launch), "");
}
