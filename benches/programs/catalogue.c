/* The programs, and how each is run. Settings are the programs' defaults, except for the thread
 * count, the amount of work, and what a description mentions. */
#include "programs.h"

#define DB_BENCH "db_bench --db=db --threads=$THREADS --seed=1 "
#define SYSBENCH "sysbench --threads=$THREADS --time=0 "
#define PYTHON_QUEUES "python3 \"$QUEUES\" "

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
                "--user=\"$(id -un)\"",
     .is_server = true},
    {"pigz", "bytes that pigz compresses", "pigz", "pigz",
     .command = "pigz --processes $THREADS --keep input",
     .setup = "seq $WORK | head -c $WORK >input", .check = "gzip -dc input.gz | cmp - input",
     .work_per_ms = 30000},
    {"python-threads", "items through Python's queue.Queue", "python3", "python3",
     .command = PYTHON_QUEUES "threads $THREADS $WORK", .work_per_ms = 130,
     .rate_pattern = "([0-9]+) items/sec"},
    {"python-processes", "items through Python's multiprocessing.Queue", "python3", "python3",
     .command = PYTHON_QUEUES "processes $THREADS $WORK", .work_per_ms = 40,
     .rate_pattern = "([0-9]+) items/sec"},
};

int list_cells(struct cell *cells)
{
    int threads = cpu_count() < 16 ? 4 * cpu_count() : 64;
    int count = 0;
    for (enum setting setting = FREE; setting < SETTINGS; setting++) {
        for (const struct program *program = programs; program < programs + COUNT(programs); program++) {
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
