// Hangs in C++'s and GLib's own futex waits. With TWIN set, each is its correct twin.
#include "common.h"

#include <future>
#include <latch>
#include <memory>
#include <mutex>
#include <thread>

// GLib's, declared here so that its headers are not needed.
union GMutex {
    void *pointer;
    unsigned words[2];
};
extern "C" void g_mutex_lock(GMutex *);
extern "C" void g_mutex_unlock(GMutex *);

static int arrived;

/// A twin says so only after a while.
static bool relents()
{
    if (!getenv("TWIN")) {
        return false;
    }
    sleep_ms(LONG_MS);
    return true;
}

static void future()
{
    std::promise<int> promise;
    std::future<int> answer = promise.get_future();
    std::thread([&] {
        if (relents()) {
            promise.set_value(0);
        }
    }).detach();
    MUST(answer.get()); // @future-waits
}

struct Race {
    int laps = 0;
    std::latch start_line{3};
};

static void latch()
{
    auto race = std::make_shared<Race>();
    std::thread runner([race] {
        race->start_line.count_down(relents() ? 2 : 1);
        race->start_line.wait();
    });
    race->start_line.arrive_and_wait(); // @latch-waits
    runner.join();
}

static std::mutex registry_lock;

static int load()
{
    meet(&arrived, 2);
    if (!relents()) {
        std::lock_guard held(registry_lock); // @load-waits
    }
    return getpid();
}

static int settings()
{
    static int loaded = load(); // @static-waits
    return loaded;
}

static void static_initialiser()
{
    start("heartbeat", heartbeat, nullptr);
    std::lock_guard held(registry_lock);
    std::thread loader(settings);
    meet(&arrived, 2);
    MUST(!settings());
    loader.join();
}

static GMutex model_lock, view_lock;

static void glib()
{
    std::thread painter([] {
        g_mutex_lock(&view_lock);
        meet(&arrived, 2);
        if (!relents()) {
            g_mutex_lock(&model_lock);
        }
        g_mutex_unlock(&view_lock);
    });
    g_mutex_lock(&model_lock);
    meet(&arrived, 2);
    g_mutex_lock(&view_lock); // @glib-waits
    painter.join();
}

PLAY(SCENARIO(future), SCENARIO(latch), SCENARIO(static_initialiser), SCENARIO(glib))
