/* The programs, and how each is run. Settings are the programs' defaults, except for the thread
 * count, the amount of work, and what a description mentions. */
#include "programs.h"

#define DB_BENCH "db_bench --db=db --threads=$THREADS --seed=1 "
#define SYSBENCH "sysbench --threads=$THREADS --time=0 "
#define OWN(file) "\"$WORKLOADS/" file "\" "
#define TIMED "$THREADS $MS"
#define ITEMS "([0-9]+) items/sec"
/* By its path, since a version manager's script often comes first on PATH. */
#define PYTHON "/usr/bin/python3"
#define JAVA "java -cp \"$WORKLOADS\" Tasks "
#define SMALL_QUEUE "queue max-size-buffers=2 ! "

/* More would run the memcached client out of descriptors. */
enum { MOST_THREADS = 256 };

static const struct program programs[] = {
    {"db_bench-fillrandom", "RocksDB random writes", "db_bench", "rocksdb-tools",
     .command = DB_BENCH "--benchmarks=fillrandom --num=$((WORK / THREADS + 1))", .work_per_ms = 70,
     .rate_pattern = "fillrandom .* ([0-9]+) ops/sec"},
    {"db_bench-readwhilewriting", "RocksDB random reads beside one writer", "db_bench",
     "rocksdb-tools",
     .command = DB_BENCH "--benchmarks=readwhilewriting --num=100000 --reads=$((WORK / THREADS + 1)) "
                         "--use_existing_db",
     .setup = "db_bench --db=db --benchmarks=fillseq --num=100000", .work_per_ms = 200,
     .rate_pattern = "readwhilewriting .* ([0-9]+) ops/sec"},
    {"sysbench-threads", "sysbench events: lock, yield and unlock", "sysbench", "sysbench",
     .command = SYSBENCH "--events=$WORK threads run", .work_per_ms = 0.6},
    {"sysbench-mutex", "sysbench locks, spread over 4,096 mutexes", "sysbench", "sysbench",
     .command = SYSBENCH "--mutex-locks=$((WORK / THREADS + 1)) mutex run", .work_per_ms = 400},
    {"sysbench-one-mutex", "sysbench locks, with --mutex-num=1 --mutex-loops=100", "sysbench",
     "sysbench",
     .command = SYSBENCH "--mutex-num=1 --mutex-loops=100 --mutex-locks=$((WORK / THREADS + 1)) "
                         "mutex run",
     .work_per_ms = 8000},
    {"memcached", "memcached requests on loopback, pipelined, 90% reads", "memcached", "memcached",
     .command = "memcached --listen=127.0.0.1 --port=-1 --udp-port=0 --threads=$THREADS "
                "--conn-limit=$((1024 + 8 * THREADS)) --user=\"$(id -un)\"",
     .is_server = true},
    {"pigz", "bytes that pigz compresses", "pigz", "pigz",
     .command = "pigz --processes $THREADS --keep input",
     .setup = "seq $WORK | head -c $WORK >input", .check = "gzip -dc input.gz | cmp - input",
     .work_per_ms = 30000},
    {"openssl-digests", "SHA-256 digests of 64 bytes with OpenSSL 3's EVP_Digest", OWN("openssl"),
     "libssl-dev", .command = OWN("openssl") TIMED, .rate_pattern = ITEMS, .threads_per_cpu = 2},
    {"cxx-futures", "calls into a C++ thread pool, each awaited on a std::future", OWN("cxx"), "g++",
     .command = OWN("cxx") "futures " TIMED, .rate_pattern = ITEMS, .threads_per_cpu = 1},
    {"cxx-latches", "parallel sums on a C++ thread pool, each joined by a std::latch", OWN("cxx"),
     "g++", .command = OWN("cxx") "latches " TIMED, .rate_pattern = ITEMS, .threads_per_cpu = 1},
    {"cxx-shared-mutex", "look-ups in a map under a std::shared_mutex, 0.1% writes", OWN("cxx"),
     "g++", .command = OWN("cxx") "shared-mutex " TIMED, .rate_pattern = ITEMS, .threads_per_cpu = 2},
    {"rust-channels", "round trips through Rust's mpsc channels", OWN("rust"), "rustc",
     .command = OWN("rust") "channels " TIMED, .rate_pattern = ITEMS, .threads_per_cpu = 1},
    {"rust-mutex", "words counted in a HashMap under Rust's Mutex", OWN("rust"), "rustc",
     .command = OWN("rust") "mutex " TIMED, .rate_pattern = ITEMS, .threads_per_cpu = 2},
    {"glib-pool", "checksums through a GThreadPool and a GAsyncQueue, two a thread at a time",
     OWN("glib"), "libglib2.0-dev", .command = OWN("glib") TIMED, .rate_pattern = ITEMS,
     .threads_per_cpu = 2},
    {"gstreamer", "buffers through GStreamer pipelines with three queues of two buffers",
     "gst-launch-1.0", "gstreamer1.0-tools",
     .command = "gst-launch-1.0 $(yes \"fakesrc num-buffers=$WORK sizetype=fixed ! " SMALL_QUEUE
                SMALL_QUEUE SMALL_QUEUE "fakesink\" | head -n $(((THREADS + 3) / 4)))",
     .work_per_ms = 60, .time_pattern = "Execution ended after ([0-9:.]+)", .threads_per_cpu = 2},
    {"java-executor", "small tasks through Java's fixed thread pool, four a thread at a time", "java",
     "default-jdk-headless", .command = JAVA "executor " TIMED, .rate_pattern = ITEMS,
     .threads_per_cpu = 2},
    {"java-queue", "items through Java's ArrayBlockingQueue of 16", "java", "default-jdk-headless",
     .command = JAVA "queue " TIMED, .rate_pattern = ITEMS, .threads_per_cpu = 2},
    {"node-fs", "Node's fs.promises.stat, two calls a thread at a time", "node", "nodejs",
     .command = "env UV_THREADPOOL_SIZE=$THREADS node " OWN("files.js") "$((2 * THREADS)) $MS",
     .rate_pattern = ITEMS, .threads_per_cpu = 2},
    {"python-executor", "small tasks through Python's ThreadPoolExecutor, four a thread at a time",
     PYTHON, "python3", .command = PYTHON " " OWN("executor.py") TIMED, .rate_pattern = ITEMS,
     .threads_per_cpu = 2},
    {"python-threads", "items through Python's queue.Queue", PYTHON, "python3",
     .command = PYTHON " " OWN("queues.py") "threads $THREADS $WORK", .work_per_ms = 130,
     .rate_pattern = ITEMS},
    {"python-processes", "items through Python's multiprocessing.Queue", PYTHON, "python3",
     .command = PYTHON " " OWN("queues.py") "processes $THREADS $WORK", .work_per_ms = 40,
     .rate_pattern = ITEMS},
};

static int threads_of(const struct program *program)
{
    int threads = (program->threads_per_cpu != 0 ? program->threads_per_cpu : 4) * cpu_count();
    return threads < 2 ? 2 : threads < MOST_THREADS ? threads : MOST_THREADS;
}

int list_cells(struct cell *cells)
{
    int count = 0;
    for (enum setting setting = FREE; setting < SETTINGS; setting++) {
        for (const struct program *program = programs; program < programs + COUNT(programs); program++) {
            int threads = threads_of(program);
            struct cell *cell = &cells[count++];
            *cell = (struct cell){
                .description = program->description,
                .setting = setting,
                .metric = RATE,
                .target = setting == FREE ? 1 : 0.9,
                .noise_excuses = true,
                .charted = setting == FREE,
                .length = 1.3,
                .threads = threads,
                .workload = program,
            };
            snprintf(cell->name, sizeof cell->name, "%s/%d", program->name, threads);
        }
    }
    return count;
}
