// C++'s threads, futures, latches, atomic waits, static initialisers and exceptions.
#include "../common.h"
#include <atomic>
#include <future>
#include <latch>
#include <shared_mutex>

using namespace std::chrono_literals;

static std::atomic<int> constructed, destroyed, stage;

struct Counted {
    Counted() { constructed++; }
    ~Counted() { destroyed++; }
};

int main()
{
    std::latch arrived(2);
    std::shared_timed_mutex table;
    std::once_flag once;
    int attempts = 0;
    auto work = [&] {
        static Counted single;
        thread_local Counted own;
        try {
            std::call_once(once, [&] { if (attempts++ == 0) throw 1; });
        } catch (int) {
        }
        std::shared_lock hold(table);
        arrived.arrive_and_wait();
        stage.wait(0);
        return 21;
    };
    auto first = std::async(std::launch::async, work), second = std::async(std::launch::async, work);
    arrived.wait();
    assert(!table.try_lock_for(1h) && first.wait_for(1min) == std::future_status::timeout);
    stage = 1;
    stage.notify_all();
    assert(first.get() + second.get() == 42);
    assert(constructed == 3 && destroyed == 2 && attempts == 2);
}
