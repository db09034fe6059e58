/* One run of one workload, in a process that has loaded the library to be measured. */
#include "simulation.h"

#include <dlfcn.h>
#include <gnu/libc-version.h>
#include <stdlib.h>
#include <string.h>

/* Under the 250 ms after which the library's sleepers look again, which would hide a lost wake-up. */
#define TIME_TO_STOP (200 * MS)

/* The loader only warns of a bad preload, and a call that a library lacks goes quietly to glibc. So
 * this looks at where the workload's calls really went. */
static void require_provider(const char *library, const struct site *sites, size_t count)
{
    Dl_info info;
    if (library == NULL && dladdr((void *)gnu_get_libc_version, &info))
        library = info.dli_fname;
    int calls = 0;
    for (const struct site *site = sites; site < sites + count; site++) {
        if (!site->is_called_by_program || !dladdr((void *)site->address, &info) || info.dli_sname == NULL ||
            (strstr(info.dli_sname, "pthread_") == NULL && strstr(info.dli_sname, "sem_") == NULL))
            continue;
        if (strcmp(info.dli_fname, library) != 0)
            die("%s comes from %s, not from %s", info.dli_sname, info.dli_fname, library);
        calls++;
    }
    if (calls == 0)
        die("the workload never called %s", library);
}

struct figures measure(const struct plan *plan)
{
    uint64_t length = (uint64_t)plan->milliseconds * MS, warm_up = length / 2;
    start_workload(plan);
    machine_run_until(warm_up);
    machine_reset_counts();
    uint64_t before = operations_so_far();
    machine_run_until(warm_up + length);
    uint64_t operations = operations_so_far() - before;
    struct counts counts = machine_counts();
    size_t site_count;
    struct site *sites = machine_sites(&site_count);
    require_provider(plan->library, sites, site_count);

    stop_workload();
    if (!machine_run_until(warm_up + length + TIME_TO_STOP)) {
        machine_describe_threads();
        die("some threads had not finished %lu ms after they were told to", TIME_TO_STOP / MS);
    }
    check_workload();
    if (operations == 0)
        die("no operation finished in %d ms; try a larger --ms", plan->milliseconds);

    if (plan->profile_lines > 0 && plan->library != NULL)
        print_profile(plan, &counts, sites, site_count, operations);
    free(sites);
    double each = 1.0 / (double)operations;
    return (struct figures){{
        [TRANSFERS] = each * (double)counts.transfers,
        [WAKE_UPS] = each * (double)counts.wake_ups,
        [FUTEX_CALLS] = each * (double)counts.futex_calls,
        [TIME] = each * (double)length / NS,
        [CPU_TIME] = each * (double)counts.cpu_time / NS,
    }};
}
