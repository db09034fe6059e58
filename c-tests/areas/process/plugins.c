/* A plug-in and its host reach one implementation, however each of them was bound. */
#include "launch.h"

#include <dlfcn.h>

static const struct way {
    const char *name;
    const char *argument;
} ways[] = {
    {"lazy", "lazy"},          {"now", "now"},
    {"deep_lazy", "deep"},     {"deep_now", "deep now"},
    /* Another namespace has a glibc of its own, and must keep its objects to itself. */
    {"own_namespace", "apart unshared"},
};

static const char *host(const char *plugin, struct launch launch)
{
    CHECK_SYS(setenv("PLUGIN", fixture(plugin), 1));
    launch.program = launch.program != NULL ? launch.program : "host";
    return run(launch).out;
}

TEST_EACH(plugin_of_a_preloaded_host, ways)
{
    CHECK_STR(host("plugin.so", (struct launch){.argument = variant->argument}), implementation_name());
}

TEST_EACH(plugin_of_a_linked_host, ways, library_only())
{
    struct launch launch = {.program = "linked_host", .argument = variant->argument, .preload = ""};
    CHECK_STR(host("plugin.so", launch), "library");
}

TEST_EACH(plugin_of_a_host_with_the_archive, ways, library_only())
{
    struct launch launch = {.program = "archive_host", .argument = variant->argument, .preload = ""};
    CHECK_STR(host("plugin.so", launch), "library");
    launch.preload = ours();
    CHECK_STR(host("plugin.so", launch), "library");
}

TEST(calls_looked_up_in_glibc_itself)
{
    CHECK_STR(host("", (struct launch){.argument = "handle"}), implementation_name());
}

TEST(every_name_in_glibc_leads_to_the_library, library_only(), with_options("shm_locks=%s"))
{
    void *glibc = dlopen("libc.so.6", RTLD_LAZY);
    char *names = exported_names("pthread_|sem_|mtx_|cnd_|call_once|fcntl|lockf");
    int count = 0;
    for (char *name; (name = strsep(&names, "\n"))[0] != '\0'; count++) {
        void *found = dlsym(glibc, name) ?: dlvsym(glibc, name, "GLIBC_2.2.5")
                          ?: dlvsym(glibc, name, "GLIBC_2.4");
        if (found != dlsym(RTLD_DEFAULT, name))
            FAIL("%s leads elsewhere", name);
    }
    CHECK_GE(count, 114);
}

/* The loader starts the last of the preloaded libraries first. */
TEST(plugin_loaded_by_an_early_constructor)
{
    struct launch launch = {.argument = "early"};
    launch.preload = formatted("%s %s", ours(), fixture("early_loader.so"));
    CHECK_STR(host("plugin.so", launch), implementation_name());
}

TEST(plugin_that_used_glibc_before_the_library_started_keeps_it_in_charge, library_only())
{
    struct launch launch = {.program = "archive_host", .argument = "early"};
    launch.preload = fixture("early_loader.so");
    CHECK_STR(host("plugin.so", launch), "glibc");
}

static const struct way linked_ways[] = {
    {"lazy", "lazy"},
    {"now", "now"},
    {"deep_lazy", "deep"},
    {"deep_now", "deep now"},
    {"second_lazy", "second"},
    {"second_now", "second now"},
    {"own_namespace", "apart"},
};

/* The plug-in's references have no versions, like those of one linked with the last release. */
TEST_EACH(linked_plugin_of_a_plain_host, linked_ways, library_only())
{
    struct launch launch = {.argument = variant->argument, .preload = ""};
    CHECK_STR(host("linked_plugin.so", launch), "glibc");
    CHECK_STR(host("linked_plugin_now.so", launch), "glibc");
}

TEST_EACH(linked_plugin_of_a_preloaded_host, linked_ways, library_only())
{
    CHECK_STR(host("linked_plugin.so", (struct launch){.argument = variant->argument}), "library");
}

TEST(thread_of_a_linked_plugin_in_its_own_namespace, library_only())
{
    CHECK_STR(host("linked_plugin.so", (struct launch){.argument = "apart thread"}), "library");
}

TEST(linked_library_of_a_plain_program, library_only())
{
    struct launch launch = {.program = "host_of_linked_plugin", .argument = "linked", .preload = ""};
    CHECK_STR(host("", launch), "glibc");
    CHECK_SYS(setenv("LD_BIND_NOW", "1", 1));
    CHECK_STR(host("", launch), "glibc");
}

TEST_EACH(plugin_with_the_archive, ways, library_only())
{
    struct launch launch = {.argument = variant->argument, .preload = ""};
    CHECK_STR(host("archive_plugin.so", launch), "glibc");
    launch.preload = ours();
    CHECK_STR(host("archive_plugin.so", launch), "library");
}

static const struct way strangers[] = {
    {"without_versions", "unversioned_plugin.so"},
    {"with_the_oldest_version", "oldest_plugin.so"},
};

TEST_EACH(linked_plugin_after_a_user_of_the_oldest_calls, strangers, library_only())
{
    CHECK_SYS(setenv("STRANGER", fixture(variant->argument), 1));
    struct launch launch = {.argument = "stranger", .preload = ""};
    CHECK_STR(host("linked_plugin.so", launch), "glibc");
    launch.argument = "stranger second";
    CHECK_STR(host("linked_plugin.so", launch), "glibc");
}
