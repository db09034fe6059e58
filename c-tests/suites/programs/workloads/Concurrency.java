import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.ArrayBlockingQueue;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.CyclicBarrier;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.locks.ReentrantLock;

/** Monitors, parking and safepoints: the JVM builds all three on mutexes and condition variables. */
public class Concurrency {
    static final int THREADS = 4;
    static final int END = -1;

    static final ReentrantLock lock = new ReentrantLock();
    static final BlockingQueue<Integer> queue = new ArrayBlockingQueue<>(8);
    static final CyclicBarrier barrier = new CyclicBarrier(THREADS, Concurrency::endRound);
    static int underMonitor;
    static int underLock;
    static int rounds;

    static void endRound() {
        if (++rounds % 50 == 0) {
            System.gc();
        }
    }

    static long work() throws Exception {
        for (int step = 1; step <= 20000; step++) {
            synchronized (Concurrency.class) {
                underMonitor++;
            }
            lock.lock();
            underLock++;
            lock.unlock();
            if (step % 100 == 0) {
                barrier.await();
            }
        }
        long sum = 0;
        for (int item = queue.take(); item != END; item = queue.take()) {
            sum += item;
        }
        return sum;
    }

    public static void main(String[] arguments) throws Exception {
        ExecutorService pool = Executors.newFixedThreadPool(THREADS);
        List<Future<Long>> sums = new ArrayList<>();
        for (int thread = 0; thread < THREADS; thread++) {
            sums.add(pool.submit(Concurrency::work));
        }
        for (int item = 0; item < 10000; item++) {
            queue.put(item);
        }
        for (int thread = 0; thread < THREADS; thread++) {
            queue.put(END);
        }
        long total = 0;
        for (Future<Long> sum : sums) {
            total += sum.get();
        }
        pool.shutdown();
        System.out.printf("monitor %d lock %d queue %d rounds %d%n", underMonitor, underLock, total, rounds);
    }
}
