// std::mutex, condition_variable, shared_mutex and call_once, with the allocator kept busy.

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdio>
#include <deque>
#include <map>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <thread>
#include <vector>

namespace {

constexpr int consumer_count = 4;
constexpr int item_count = 20000;
constexpr size_t capacity = 8;

std::mutex queue_mutex;
std::condition_variable not_empty;
std::condition_variable not_full;
std::deque<std::unique_ptr<int>> queue;

std::shared_mutex table_mutex;
std::map<int, std::vector<char>> table;
size_t table_size;

std::once_flag once;
int initialisers;

std::atomic<long> total;
std::atomic<int> torn_reads;

void put(std::unique_ptr<int> item)
{
    std::unique_lock lock(queue_mutex);
    not_full.wait(lock, [] { return queue.size() < capacity; });
    queue.push_back(std::move(item));
    not_empty.notify_one();
}

std::unique_ptr<int> take()
{
    std::unique_lock lock(queue_mutex);
    while (queue.empty()) {
        not_empty.wait_for(lock, std::chrono::hours(1));
    }
    auto item = std::move(queue.front());
    queue.pop_front();
    not_full.notify_one();
    return item;
}

// The first initialiser throws, so exactly one more must run.
void initialise()
{
    try {
        std::call_once(once, [] {
            if (++initialisers == 1) {
                throw initialisers;
            }
        });
    } catch (int) {
    }
}

void consume()
{
    initialise();
    while (auto item = take()) {
        total += *item;
        if (*item % 5 == 0) {
            std::unique_lock writing(table_mutex);
            table[*item].resize(*item);
            table_size++;
        } else {
            std::shared_lock reading(table_mutex);
            torn_reads += table.size() != table_size;
        }
    }
}

} // namespace

int main()
{
    std::vector<std::thread> consumers;
    for (int index = 0; index < consumer_count; index++) {
        consumers.emplace_back(consume);
    }
    for (int item = 0; item < item_count; item++) {
        put(std::make_unique<int>(item));
    }
    for (int index = 0; index < consumer_count; index++) {
        put(nullptr);
    }
    for (auto &consumer : consumers) {
        consumer.join();
    }
    std::printf("queue %ld table %zu torn %d initialisers %d\n", total.load(), table.size(), torn_reads.load(),
                initialisers);
}
