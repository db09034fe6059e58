//! The real programs, and how each is run. Settings are the programs' defaults, except for the
//! thread count, the amount of work, and what a description mentions.

use crate::host::Host;
use crate::suite::Cell;

/// Where a run's speed comes from.
#[derive(Clone, Copy)]
pub enum Figure {
    /// WORK over the time that the command took.
    Elapsed,
    /// A pattern that finds the program's own rate.
    Rate(&'static str),
    /// A pattern that finds the program's own H:M:S for WORK.
    Time(&'static str),
    MemcachedClient,
}

/// Commands go to the shell in an empty directory, with THREADS, WORK and MS set, BENCH naming
/// build/bench, and WORKLOADS the built workloads. Those print "N items/sec on N CPUs".
#[derive(Clone, Copy)]
pub struct Program {
    pub name: &'static str,
    description: &'static str,
    /// Its executable, and the Debian package to name if that is missing.
    pub needs: (&'static str, &'static str),
    pub setup: Option<&'static str>,
    /// The one that is preloaded and measured.
    pub command: &'static str,
    pub check: Option<&'static str>,
    pub figure: Figure,
    threads_per_cpu: usize,
    /// WORK is this times `--ms`: very roughly what two cores get done.
    pub work_per_ms: f64,
}

impl Program {
    pub fn of(cell: &Cell) -> &'static Self {
        let mut all = PROGRAMS.iter().chain([&TRANSFERS, &MILLION_LOCKS]);
        all.find(|it| it.name == cell.workload())
            .expect("every cell comes from the catalogue")
    }

    /// More than 256 would run the memcached client out of descriptors.
    pub fn threads(&self, host: &Host) -> usize {
        (self.threads_per_cpu * host.cpus.len()).clamp(2, 256)
    }

    pub fn cell(&self, threads: usize) -> Cell {
        let (name, description) = (format!("{}/{threads}", self.name), self.description.into());
        Cell {
            name,
            description,
            threads,
            length: 1.3,
            ..Cell::default()
        }
    }
}

#[rustfmt::skip]
const PLAIN: Program = Program {
    name: "", description: "", needs: ("", ""), setup: None, command: "", check: None,
    figure: Figure::Rate("([0-9]+) items/sec"), threads_per_cpu: 2, work_per_ms: 0.0,
};

#[rustfmt::skip]
const DB_BENCH: Program = Program { needs: ("db_bench", "rocksdb-tools"), threads_per_cpu: 4, ..PLAIN };
#[rustfmt::skip]
const SYSBENCH: Program =
    Program { needs: ("sysbench", "sysbench"), figure: Figure::Elapsed, threads_per_cpu: 4, ..PLAIN };

#[rustfmt::skip]
pub static PROGRAMS: &[Program] = &[
    Program { name: "db_bench-fillrandom", description: "RocksDB random writes",
        command: "db_bench --db=db --threads=$THREADS --seed=1 --benchmarks=fillrandom \
                  --num=$((WORK / THREADS + 1))",
        figure: Figure::Rate("fillrandom .* ([0-9]+) ops/sec"), work_per_ms: 70.0, ..DB_BENCH },
    Program { name: "db_bench-readwhilewriting", description: "RocksDB random reads beside one writer",
        setup: Some("db_bench --db=db --benchmarks=fillseq --num=100000"),
        command: "db_bench --db=db --threads=$THREADS --seed=1 --benchmarks=readwhilewriting \
                  --num=100000 --reads=$((WORK / THREADS + 1)) --use_existing_db",
        figure: Figure::Rate("readwhilewriting .* ([0-9]+) ops/sec"), work_per_ms: 200.0, ..DB_BENCH },
    Program { name: "sysbench-threads", description: "sysbench events: lock, yield and unlock",
        command: "sysbench --threads=$THREADS --time=0 --events=$WORK threads run",
        work_per_ms: 0.6, ..SYSBENCH },
    Program { name: "sysbench-mutex", description: "sysbench locks, spread over 4,096 mutexes",
        command: "sysbench --threads=$THREADS --time=0 --mutex-locks=$((WORK / THREADS + 1)) mutex run",
        work_per_ms: 400.0, ..SYSBENCH },
    Program { name: "sysbench-one-mutex", description: "sysbench locks, with --mutex-num=1 --mutex-loops=100",
        command: "sysbench --threads=$THREADS --time=0 --mutex-num=1 --mutex-loops=100 \
                  --mutex-locks=$((WORK / THREADS + 1)) mutex run",
        work_per_ms: 8000.0, ..SYSBENCH },
    Program { name: "memcached", description: "memcached requests on loopback, pipelined, 90% reads",
        command: "env MEMCACHED_PORT_FILENAME=port memcached --listen=127.0.0.1 --port=-1 \
                  --udp-port=0 --threads=$THREADS --conn-limit=$((1024 + 8 * THREADS)) \
                  --user=\"$(id -un)\"",
        needs: ("memcached", "memcached"), figure: Figure::MemcachedClient, threads_per_cpu: 4, ..PLAIN },
    Program { name: "pigz", description: "bytes that pigz compresses",
        setup: Some("seq $WORK | head -c $WORK >input"),
        command: "pigz --processes $THREADS --keep input",
        check: Some("gzip -dc input.gz | cmp - input"),
        needs: ("pigz", "pigz"), figure: Figure::Elapsed, threads_per_cpu: 4, work_per_ms: 30000.0 },
    Program { name: "openssl-digests", description: "SHA-256 digests of 64 bytes with OpenSSL 3's EVP_Digest",
        command: r#""$WORKLOADS/openssl" $THREADS $MS"#,
        needs: (r#""$WORKLOADS/openssl" "#, "libssl-dev"), ..PLAIN },
    Program { name: "cxx-futures", description: "calls into a C++ thread pool, each awaited on a std::future",
        command: r#""$WORKLOADS/cxx" futures $THREADS $MS"#,
        needs: (r#""$WORKLOADS/cxx" "#, "g++"), threads_per_cpu: 1, ..PLAIN },
    Program { name: "cxx-latches",
        description: "parallel sums on a C++ thread pool, each joined by a std::latch",
        command: r#""$WORKLOADS/cxx" latches $THREADS $MS"#,
        needs: (r#""$WORKLOADS/cxx" "#, "g++"), threads_per_cpu: 1, ..PLAIN },
    Program { name: "cxx-shared-mutex",
        description: "look-ups in a map under a std::shared_mutex, 0.1% writes",
        command: r#""$WORKLOADS/cxx" shared-mutex $THREADS $MS"#,
        needs: (r#""$WORKLOADS/cxx" "#, "g++"), ..PLAIN },
    Program { name: "rust-channels", description: "round trips through Rust's mpsc channels",
        command: r#""$WORKLOADS/rust" channels $THREADS $MS"#,
        needs: (r#""$WORKLOADS/rust" "#, "rustc"), threads_per_cpu: 1, ..PLAIN },
    Program { name: "rust-mutex", description: "words counted in a HashMap under Rust's Mutex",
        command: r#""$WORKLOADS/rust" mutex $THREADS $MS"#,
        needs: (r#""$WORKLOADS/rust" "#, "rustc"), ..PLAIN },
    Program { name: "glib-pool",
        description: "checksums through a GThreadPool and a GAsyncQueue, two a thread at a time",
        command: r#""$WORKLOADS/glib" $THREADS $MS"#,
        needs: (r#""$WORKLOADS/glib" "#, "libglib2.0-dev"), ..PLAIN },
    Program { name: "gstreamer",
        description: "buffers through GStreamer pipelines with three queues of two buffers",
        command: "gst-launch-1.0 $(yes \"fakesrc num-buffers=$WORK sizetype=fixed ! queue \
                  max-size-buffers=2 ! queue max-size-buffers=2 ! queue max-size-buffers=2 ! \
                  fakesink\" | head -n $(((THREADS + 3) / 4)))",
        needs: ("gst-launch-1.0", "gstreamer1.0-tools"),
        figure: Figure::Time("Execution ended after ([0-9:.]+)"), work_per_ms: 60.0, ..PLAIN },
    Program { name: "java-executor",
        description: "small tasks through Java's fixed thread pool, four a thread at a time",
        command: r#"java -cp "$WORKLOADS" Tasks executor $THREADS $MS"#,
        needs: ("java", "default-jdk-headless"), ..PLAIN },
    Program { name: "java-queue", description: "items through Java's ArrayBlockingQueue of 16",
        command: r#"java -cp "$WORKLOADS" Tasks queue $THREADS $MS"#,
        needs: ("java", "default-jdk-headless"), ..PLAIN },
    Program { name: "node-fs", description: "Node's fs.promises.stat, two calls a thread at a time",
        command: r#"env UV_THREADPOOL_SIZE=$THREADS node "$WORKLOADS/files.js" $((2 * THREADS)) $MS"#,
        needs: ("node", "nodejs"), ..PLAIN },
    Program { name: "python-executor",
        description: "small tasks through Python's ThreadPoolExecutor, four a thread at a time",
        command: r#"/usr/bin/python3 "$WORKLOADS/executor.py" $THREADS $MS"#,
        needs: ("/usr/bin/python3", "python3"), ..PLAIN },
    Program { name: "python-threads", description: "items through Python's queue.Queue",
        command: r#"/usr/bin/python3 "$WORKLOADS/queues.py" threads $THREADS $WORK"#,
        needs: ("/usr/bin/python3", "python3"), threads_per_cpu: 4, work_per_ms: 130.0, ..PLAIN },
    Program { name: "python-processes", description: "items through Python's multiprocessing.Queue",
        command: r#"/usr/bin/python3 "$WORKLOADS/queues.py" processes $THREADS $WORK"#,
        needs: ("/usr/bin/python3", "python3"), threads_per_cpu: 4, work_per_ms: 40.0, ..PLAIN },
];

#[rustfmt::skip]
pub static TRANSFERS: Program = Program {
    name: "transfers", description: "two nested locks and no other work", needs: (r#""$BENCH/transfers""#, "gcc"),
    command: r#""$BENCH/transfers" $THREADS 1000 $WORK"#, work_per_ms: 4000.0,
    figure: Figure::Rate("([0-9]+) transfers/sec"), threads_per_cpu: 4, ..PLAIN
};

pub static MILLION_LOCKS: Program = Program {
    name: "million-locks",
    description: "the same on a million accounts; the program's peak memory",
    command: r#""$BENCH/transfers" $THREADS 1000000 1000000"#,
    ..TRANSFERS
};
