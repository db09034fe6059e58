import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.Locale;
import java.util.concurrent.ArrayBlockingQueue;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;

/** Workloads on java.util.concurrent. Usage: Tasks executor|queue THREADS MILLISECONDS */
public class Tasks {
    private static final int END = -1;
    private static final long WARM_UP_MILLISECONDS = 500;

    private static long executor(ExecutorService pool, int threads, long deadline) throws Exception {
        long items = 0;
        while (System.nanoTime() < deadline) {
            List<Future<String>> futures = new ArrayList<>();
            for (int i = 0; i < 4 * threads; i++) {
                long number = items + i;
                futures.add(pool.submit(() -> Long.toString(number)));
            }
            for (Future<String> future : futures) {
                if (Long.parseLong(future.get()) != items++) {
                    throw new AssertionError("a task gave the wrong result");
                }
            }
        }
        return items;
    }

    private static long queue(ExecutorService pool, int threads, long deadline) throws Exception {
        BlockingQueue<Integer> queue = new ArrayBlockingQueue<>(16);
        Callable<Long> produce = () -> {
            long count = 0;
            for (; count % 256 != 0 || System.nanoTime() < deadline; count++) {
                queue.put((int) (count % 1000));
            }
            queue.put(END);
            return count;
        };
        Callable<Long> consume = () -> {
            long count = 0;
            while (queue.take() != END) {
                count++;
            }
            return count;
        };
        List<Future<Long>> producers = new ArrayList<>();
        List<Future<Long>> consumers = new ArrayList<>();
        for (int i = 0; i < threads / 2; i++) {
            producers.add(pool.submit(produce));
            consumers.add(pool.submit(consume));
        }
        long items = sum(producers);
        if (sum(consumers) != items) {
            throw new AssertionError("items were lost or repeated");
        }
        return items;
    }

    private static long sum(List<Future<Long>> counts) throws Exception {
        long total = 0;
        for (Future<Long> count : counts) {
            total += count.get();
        }
        return total;
    }

    private static long run(String name, ExecutorService pool, int threads, long milliseconds)
            throws Exception {
        long deadline = System.nanoTime() + milliseconds * 1_000_000;
        switch (name) {
            case "executor":
                return executor(pool, threads, deadline);
            case "queue":
                return queue(pool, threads, deadline);
            default:
                throw new IllegalArgumentException("no workload is named " + name);
        }
    }

    private static Duration cpuTime() {
        return ProcessHandle.current().info().totalCpuDuration().orElseThrow();
    }

    public static void main(String[] arguments) throws Exception {
        int threads = Integer.parseInt(arguments[1]);
        long milliseconds = Long.parseLong(arguments[2]);
        ExecutorService pool = Executors.newFixedThreadPool(threads);
        try {
            run(arguments[0], pool, threads, Math.min(milliseconds, WARM_UP_MILLISECONDS));
            Duration cpuBegan = cpuTime();
            long began = System.nanoTime();
            long items = run(arguments[0], pool, threads, milliseconds);
            double nanoseconds = System.nanoTime() - began;
            double cpus = cpuTime().minus(cpuBegan).toNanos() / nanoseconds;
            System.out.printf(Locale.ROOT, "%.0f items/sec on %.3f CPUs%n", items * 1e9 / nanoseconds, cpus);
        } finally {
            pool.shutdownNow();
        }
    }
}
