// Workloads on the C++ standard library.
#include "stopwatch.h"

#include <atomic>
#include <condition_variable>
#include <deque>
#include <functional>
#include <future>
#include <latch>
#include <map>
#include <memory>
#include <mutex>
#include <numeric>
#include <random>
#include <shared_mutex>
#include <string>
#include <thread>
#include <unordered_map>
#include <vector>

namespace {

class Pool {
public:
    explicit Pool(int size)
    {
        for (int i = 0; i < size; i++)
            workers.emplace_back([this] { work(); });
    }

    ~Pool()
    {
        {
            std::lock_guard lock(mutex);
            closed = true;
        }
        ready.notify_all();
    }

    void post(std::function<void()> task)
    {
        {
            std::lock_guard lock(mutex);
            tasks.push_back(std::move(task));
        }
        ready.notify_one();
    }

private:
    void work()
    {
        for (;;) {
            std::unique_lock lock(mutex);
            ready.wait(lock, [this] { return closed || !tasks.empty(); });
            if (tasks.empty())
                return;
            auto task = std::move(tasks.front());
            tasks.pop_front();
            lock.unlock();
            task();
        }
    }

    std::mutex mutex;
    std::condition_variable ready;
    std::deque<std::function<void()>> tasks;
    bool closed = false;
    std::vector<std::jthread> workers;
};

// Calls `step` over and over on each thread, and counts the calls.
long repeat_on(int threads, auto step)
{
    std::atomic<long> total = 0;
    std::vector<std::jthread> crew;
    for (int i = 0; i < threads; i++) {
        crew.emplace_back([&, i] {
            std::minstd_rand random(i + 1);
            long steps = 0;
            while (steps % 256 != 0 || has_time()) {
                step(random);
                steps++;
            }
            total += steps;
        });
    }
    crew.clear();
    return total;
}

long futures(int threads)
{
    Pool pool(threads / 2);
    return repeat_on(threads / 2, [&](std::minstd_rand &random) {
        unsigned long number = random();
        auto promise = std::make_shared<std::promise<std::string>>();
        auto future = promise->get_future();
        pool.post([promise, number] { promise->set_value(std::to_string(number)); });
        require(std::stoul(future.get()) == number, "a future has the wrong value");
    });
}

long latches(int threads)
{
    constexpr long slice = 4096;
    std::vector<long> numbers(threads * slice);
    std::vector<long> sums(threads);
    std::iota(numbers.begin(), numbers.end(), 0);
    long expected = std::accumulate(numbers.begin(), numbers.end(), 0L);
    Pool pool(threads);
    return repeat_on(1, [&](std::minstd_rand &) {
        auto done = std::make_shared<std::latch>(threads);
        for (int part = 0; part < threads; part++) {
            pool.post([&, done, part] {
                auto first = numbers.begin() + part * slice;
                sums[part] = std::accumulate(first, first + slice, 0L);
                done->count_down();
            });
        }
        done->wait();
        require(std::accumulate(sums.begin(), sums.end(), 0L) == expected, "a latch opened early");
        sums.assign(threads, 0);
    });
}

long shared_mutex(int threads)
{
    constexpr unsigned keys = 1000;
    std::shared_mutex mutex;
    std::unordered_map<unsigned, std::pair<long, long>> table;
    for (unsigned key = 0; key < keys; key++)
        table[key] = {};
    return repeat_on(threads, [&](std::minstd_rand &random) {
        unsigned key = random() % keys;
        if (random() % 1000 == 0) {
            std::unique_lock lock(mutex);
            table[key].first++;
            table[key].second--;
        } else {
            std::shared_lock lock(mutex);
            auto [credit, debit] = table.at(key);
            require(credit + debit == 0, "a reader saw half of a write");
        }
    });
}

} // namespace

int main(int argc, char **argv)
{
    const std::map<std::string, long (*)(int)> workloads = {
        {"futures", futures}, {"latches", latches}, {"shared-mutex", shared_mutex}};
    require(argc == 4 && workloads.contains(argv[1]) && atoi(argv[2]) >= 2,
            "usage: cxx futures|latches|shared-mutex THREADS MILLISECONDS");
    start_stopwatch(argv[3]);
    report(workloads.at(argv[1])(atoi(argv[2])));
}
