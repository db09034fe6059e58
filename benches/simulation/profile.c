/* Attributes transfers to source lines, through addr2line. */
#include "simulation.h"

#include <dlfcn.h>
#include <link.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_FRAMES = 4 };

static int by_transfers(const void *left, const void *right)
{
    const struct site *a = left, *b = right;
    if (a->transfers != b->transfers)
        return a->transfers < b->transfers ? 1 : -1;
    return (a->address > b->address) - (a->address < b->address);
}

/* The last two components, and no discriminator. */
static const char *shorten(char *place)
{
    place[strcspn(place, " \n")] = '\0';
    const char *start = place + strlen(place);
    for (int slashes = 0; start > place && (start[-1] != '/' || ++slashes < 2);)
        start--;
    return start;
}

/* Prints the innermost frames, leaving out those of Rust's own library. */
static void print_source(uintptr_t address)
{
    Dl_info info;
    struct link_map *object;
    if (!dladdr1((void *)address, &info, (void **)&object, RTLD_DL_LINKMAP))
        die("no file holds the code at %#lx", address);
    /* Through the environment, so that the shell does not interpret the name. */
    char *file = realpath(*object->l_name != '\0' ? object->l_name : "/proc/self/exe", NULL);
    setenv("FILE", file != NULL ? file : object->l_name, 1);
    char *command = format_text("addr2line --inlines --exe \"$FILE\" %#lx", address - object->l_addr);
    FILE *frames = popen(command, "r");
    if (frames == NULL)
        die("addr2line: %m");
    int shown = 0;
    for (char place[4096]; fgets(place, sizeof place, frames) != NULL;) {
        if (shown < MOST_FRAMES && place[0] != '?' && strstr(place, "/library/") == NULL)
            printf("%s%s", shown++ == 0 ? "" : " < ", shorten(place));
    }
    if (pclose(frames) != 0)
        die("addr2line failed");
    if (shown == 0)
        printf("%s+%#lx %s", basename(info.dli_fname), address - object->l_addr,
               info.dli_sname != NULL ? info.dli_sname : "");
    putchar('\n');
    free(command);
    free(file);
}

void print_profile(const struct plan *plan, const struct counts *counts, struct site *sites,
                   size_t site_count, uint64_t operations)
{
    double each = 1.0 / (double)operations;
    unsetenv("LD_PRELOAD");
    qsort(sites, site_count, sizeof *sites, by_transfers);
    printf("\n  %s/%d, for each of %lu operations: %.3f timeouts, %.3f refused waits, %.3f yields\n",
           plan->workload->name, plan->threads, operations, each * (double)counts->timeouts,
           each * (double)counts->refused_waits, each * (double)counts->yields);
    printf("  transfers  stall ns  access     source\n");
    for (size_t i = 0; i < site_count && i < (size_t)plan->profile_lines && sites[i].transfers > 0; i++) {
        printf("  %9.3f %9.0f  %-9s  ", each * (double)sites[i].transfers,
               each * (double)sites[i].stall_time / NS, sites[i].action);
        print_source(sites[i].address);
    }
}
