// A queue's methods each lock, but a test and a pop together do not.
// Ends: signal
#include "../common.h"
#include <mutex>
#include <thread>
#include <vector>

static std::recursive_mutex guard;
static std::vector<int> jobs{1};

static bool is_empty()
{
    std::lock_guard hold(guard);
    return jobs.empty();
}

static void work()
{
    std::unique_lock whole(guard, std::defer_lock);
    if (FIXED)
        whole.lock();
    if (!is_empty()) {
        std::lock_guard hold(guard);
        (void)jobs.at(0); // @take
        jobs.pop_back();
    }
}

int main()
{
    std::thread first(work), second(work);
    first.join();
    second.join();
}
