/* The command line. */
#include "compare.h"

#include <getopt.h>
#include <stdlib.h>
#include <string.h>

const char *const setting_names[SETTINGS] = {"free", "one-cpu", "busy"};

static void print_usage(const struct suite *suite)
{
    printf("Usage: %s [OPTION]...\n"
           "  -c, --cells REGEX     only the cells whose name matches\n"
           "  -p, --peers LIST      of glibc, rsync, nsync, parking_lot (default %s)\n"
           "  -s, --settings LIST   of free, one-cpu, busy (default %s)\n"
           "  -r, --rounds N        runs of each peer in each cell (default %d)\n"
           "  -m, --ms N            milliseconds measured in a run (default %d)\n"
           "  -w, --with NAME=LIBRARY[:OPTIONS]\n"
           "                        one more peer: another build, with its LIBRSYNC_OPTIONS;\n"
           "                        an empty LIBRARY is glibc again, which shows the noise\n"
           "  -d, --detail          also print CPU time, worst wait, shares and context switches\n"
           "  -o, --output DIR      write %s.txt, .json and .svg there\n"
           "  -1, --once            one run of one cell on one peer, for a profiler: by default\n"
           "                        rsync (or the peer of --with) in the free setting\n"
           "  -l, --list            describe the chosen cells and stop\n",
           suite->name, suite->default_peers, suite->default_settings, suite->default_rounds,
           suite->default_milliseconds, suite->name);
}

int parse_number(const char *option, const char *text, long limit)
{
    char *end;
    long number = strtol(text, &end, 10);
    if (end == text || *end != '\0' || number < 1 || number > limit)
        die("%s takes a number from 1 to %ld, not '%s'", option, limit, text);
    return (int)number;
}

static struct peer *find_peer(struct options *options, const char *name)
{
    for (int i = 0; i < options->peer_count; i++) {
        if (strcmp(options->peers[i].name, name) == 0)
            return &options->peers[i];
    }
    return NULL;
}

static void add_peer(struct options *options, char *text)
{
    /* Names go unescaped into the JSON and the SVG. */
    size_t length = strspn(text, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-");
    if (length == 0 || text[length] != '=')
        die("--with takes NAME=LIBRARY[:OPTIONS] with a plain NAME, not '%s'", text);
    if (options->peer_count == MAX_PEERS)
        die("--with can add at most %d peers", MAX_PEERS - BUILT_IN_PEERS);
    char *name = strsep(&text, "=");
    char *library = strsep(&text, ":");
    if (find_peer(options, name) != NULL)
        die("there is already a peer named '%s'", name);
    options->peers[options->peer_count++] = (struct peer){name, *library ? library : NULL, text, true, NULL};
}

static void choose_peers(struct options *options, const char *list)
{
    char *copy = format_text("%s", list);
    for (char *name = strtok(copy, ","); name != NULL; name = strtok(NULL, ",")) {
        struct peer *peer = find_peer(options, name);
        if (peer == NULL)
            die("no peer is named '%s'", name);
        peer->chosen = true;
    }
    free(copy);
}

static void choose_settings(struct options *options, const char *list)
{
    char *copy = format_text("%s", list);
    for (char *name = strtok(copy, ","); name != NULL; name = strtok(NULL, ",")) {
        int setting = 0;
        while (setting < SETTINGS && strcmp(setting_names[setting], name) != 0)
            setting++;
        if (setting == SETTINGS)
            die("no setting is named '%s'", name);
        options->settings[setting] = true;
    }
    free(copy);
}

static void locate_libraries(struct options *options)
{
    for (int i = 0; i < options->peer_count; i++) {
        struct peer *peer = &options->peers[i];
        if (!peer->chosen || peer->library == NULL)
            continue;
        char *path = realpath(peer->library, NULL);
        if (path == NULL)
            die("peer %s needs %s: %m%s", peer->name, peer->library,
                i < BUILT_IN_PEERS ? " (`make bench-build` builds it)" : "");
        peer->library = path;
    }
}

void parse_options(const struct suite *suite, int argc, char **argv, struct options *options)
{
    static const struct option known[] = {
        {"cells", required_argument, NULL, 'c'},    {"peers", required_argument, NULL, 'p'},
        {"settings", required_argument, NULL, 's'}, {"rounds", required_argument, NULL, 'r'},
        {"ms", required_argument, NULL, 'm'},       {"with", required_argument, NULL, 'w'},
        {"output", required_argument, NULL, 'o'},   {"detail", no_argument, NULL, 'd'},
        {"once", no_argument, NULL, '1'},           {"list", no_argument, NULL, 'l'},
        {"help", no_argument, NULL, 'h'},           {0},
    };
    *options = (struct options){
        .peers = {[GLIBC] = {.name = "glibc"},
                  [RSYNC] = {.name = "rsync", .library = beside_executable("../lib/librsync.so")},
                  [NSYNC] = {.name = "nsync", .library = beside_executable("nsync.so")},
                  [PARKING_LOT] = {.name = "parking_lot",
                                   .library = beside_executable("parking_lot.so")}},
        .peer_count = BUILT_IN_PEERS,
        .cells = ".",
        .efficiency = suite->notable_ratio > 0,
        .rounds = suite->default_rounds,
        .milliseconds = suite->default_milliseconds,
    };
    const char *peers = suite->default_peers;
    const char *settings = suite->default_settings;
    int letter;
    while ((letter = getopt_long(argc, argv, "c:p:s:r:m:w:o:d1lh", known, NULL)) != -1) {
        switch (letter) {
        case 'c':
            options->cells = optarg;
            break;
        case 'p':
            peers = optarg;
            break;
        case 's':
            settings = optarg;
            break;
        case 'r':
            options->rounds = parse_number("--rounds", optarg, MAX_ROUNDS);
            break;
        case 'm':
            options->milliseconds = parse_number("--ms", optarg, 600000);
            break;
        case 'w':
            add_peer(options, format_text("%s", optarg));
            break;
        case 'o':
            options->output = optarg;
            break;
        case 'd':
            options->detail = true;
            break;
        case '1':
            options->once = true;
            break;
        case 'l':
            options->list = true;
            break;
        case 'h':
            print_usage(suite);
            exit(0);
        default:
            die("--help lists the options");
        }
    }
    if (optind < argc)
        die("unexpected argument '%s'; --help lists the options", argv[optind]);

    if (options->once) {
        options->rounds = 1;
        if (peers == suite->default_peers)
            peers = options->peer_count > BUILT_IN_PEERS ? "" : "rsync";
        if (settings == suite->default_settings)
            settings = "free";
    } else {
        options->peers[GLIBC].chosen = true; /* every ratio is to it */
    }
    choose_peers(options, peers);
    choose_settings(options, settings);
    if (!options->list)
        locate_libraries(options);
}
