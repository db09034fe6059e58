/* Real-time threads are served by priority, and never keep the holder off its CPU. */
#include "primitives.h"

#include <linux/futex.h>
#include <sys/resource.h>
#include <sys/syscall.h>

enum { LOW = 10, MIDDLE = 12, HIGH = 14, SUPERVISOR = 18, MOST_IN_QUEUE = 16 };

static int has_started;

static int announce_and_pass(void *object)
{
    STORE(has_started, true);
    return pass_through(object);
}

TEST_EACH(real_time_waiter_lets_the_holder_run, primitives, only_if(!has_ceiling(variant)),
          glibc_differs(variant->family == SPINLOCK ? "spins until the kernel throttles it" : NULL,
                        "died of SIGKILL"))
{
    /* The kernel kills a real-time thread that runs this many microseconds without sleeping. */
    CHECK_SYS(setrlimit(RLIMIT_RTTIME, &(struct rlimit){200000, 200000}));
    pin_to_one_cpu();
    struct object *object = new_object(variant);
    for (int round = 0; round < 3; round++) {
        STORE(has_started, false);
        obstruct(object);
        struct task *waiter = start_realtime_thread(HIGH, announce_and_pass, object);
        WAIT_UNTIL(LOAD(has_started));
        spin_us(1000);
        let_through(object, waiter);
    }
}

static int meet_and_destroy(void *object)
{
    CHECK_OK(acquire(object));
    return destroy(object);
}

/* Destroying may have to wait for a woken thread, which needs the CPU to leave. */
TEST_EACH(real_time_destroyer_lets_waiters_leave, primitives, only_if(variant->family == BARRIER))
{
    CHECK_SYS(setrlimit(RLIMIT_RTTIME, &(struct rlimit){200000, 200000}));
    pin_to_one_cpu();
    struct object *object = new_object(variant);
    struct task *waiter = start_waiter(object, BLOCKING);
    CHECK_OK(finish(start_realtime_thread(HIGH, meet_and_destroy, object)));
    CHECK_OK(finish(waiter));
}

static struct object *queued_on;
static char served[MOST_IN_QUEUE + 1];
static int served_count;

/* A capital letter reads; any other acquires in the object's own way. */
static int be_served(void *letter)
{
    char name = (char)(intptr_t)letter;
    bool reads = name >= 'A' && name <= 'Z';
    CHECK_OK(reads ? pthread_rwlock_rdlock(&queued_on->rwlock) : acquire(queued_on));
    served[ADD(served_count, 1) - 1] = name;
    return release(queued_on);
}

struct arrival {
    char name;
    int priority;
};

static struct task *join_queue(struct arrival arrival)
{
    return start_realtime_thread(arrival.priority, be_served, (void *)(intptr_t)arrival.name);
}

static void take_the_lock(const struct primitive *primitive)
{
    queued_on = new_object(primitive);
    pin_to_one_cpu();
    set_priority(SUPERVISOR);
}

static void check_order(const struct arrival *arrivals, const char *expected)
{
    struct task *tasks[MOST_IN_QUEUE];
    size_t count = strlen(expected);
    obstruct(queued_on);
    for (size_t i = 0; i < count; i++) {
        tasks[i] = blocked(join_queue(arrivals[i]));
        /* A long wait must earn a lower priority nothing. */
        sleep_ms(2);
    }
    clear_obstruction(queued_on);
    finish_all(tasks, count);
    CHECK_STR(served, expected);
}

TEST_EACH(highest_priority_is_served_first, primitives,
          only_if(is_exclusive(variant) && variant->family != SPINLOCK && !has_ceiling(variant)))
{
    take_the_lock(variant);
    check_order((struct arrival[]){{'l', LOW}, {'h', HIGH}, {'m', MIDDLE}}, "hml");
}

TEST_EACH(equals_are_served_in_order_of_arrival, primitives, only_if(variant->family == SEMAPHORE))
{
    take_the_lock(variant);
    check_order((struct arrival[]){{'a', LOW}, {'b', LOW}, {'h', HIGH}, {'c', LOW}}, "habc");
}

static const struct queue {
    const char *name;
    struct arrival arrivals[MOST_IN_QUEUE];
    const char *order;
    const char *glibc_order; /* NULL if it is the same */
} queues[] = {
    {"writer_first_among_equals", {{'R', LOW}, {'w', LOW}}, "wR", "Rw"},
    {"higher_reader_before_writer", {{'w', LOW}, {'R', HIGH}}, "Rw", NULL},
    {"writer_between_readers", {{'L', LOW}, {'m', MIDDLE}, {'H', HIGH}}, "HmL", "HLm"},
    {"mixed",
     {{'l', LOW}, {'L', LOW}, {'M', MIDDLE}, {'H', HIGH}, {'m', MIDDLE}, {'h', HIGH}},
     "hHmMlL", "HMLhml"},
    {"sixteen_priorities",
     {{'A', 1}, {'b', 2}, {'C', 3}, {'d', 4}, {'E', 5}, {'f', 6}, {'G', 7}, {'h', 8}, {'I', 9},
      {'j', 10}, {'K', 11}, {'l', 12}, {'M', 13}, {'n', 14}, {'O', 15}, {'p', 16}},
     "pOnMlKjIhGfEdCbA", "OMKIGECApnljhfdb"},
};

TEST_EACH(rwlock_serves_by_priority, queues,
          glibc_differs(variant->glibc_order ? "ignores priorities" : NULL, variant->glibc_order))
{
    take_the_lock(find_primitive(WRITE_LOCK, false));
    check_order(variant->arrivals, variant->order);
}

TEST_EACH(shared_rwlock_serves_by_priority, queues,
          glibc_differs(variant->glibc_order ? "ignores priorities" : NULL, variant->glibc_order))
{
    take_the_lock(find_primitive(WRITE_LOCK, true));
    check_order(variant->arrivals, variant->order);
}

/* With a CPU to spare, the scheduler no longer does the ordering. These priorities are above
 * those of any other case, which would otherwise delay them. glibc lets both readers in at once,
 * in either order, and the writers after them. */
TEST(rwlock_serves_by_priority_on_all_cpus, glibc_differs("ignores priorities", "hml\""))
{
    queued_on = new_object(find_primitive(WRITE_LOCK, false));
    set_priority(49);
    check_order((struct arrival[]){{'l', 42}, {'L', 42}, {'M', 44}, {'h', 46}, {'m', 44}}, "hmMlL");
}

TEST(only_a_higher_reader_passes_a_queued_writer,
     glibc_differs("lets every reader pass", "should block, but finished with 0"))
{
    take_the_lock(find_primitive(WRITE_LOCK, false));
    CHECK_OK(pthread_rwlock_rdlock(&queued_on->rwlock));
    struct task *writer = blocked(join_queue((struct arrival){'m', MIDDLE}));
    struct task *equal = blocked(join_queue((struct arrival){'M', MIDDLE}));
    CHECK_OK(finish(join_queue((struct arrival){'H', HIGH})));
    /* Longer than an ordinary reader is held back at first. */
    sleep_ms(100);
    CHECK_OK(release(queued_on));
    CHECK_OK(finish(writer));
    CHECK_OK(finish(equal));
    CHECK_STR(served, "HmM");
}

static int wait_for_the_broadcast(void *letter)
{
    CHECK_OK(pthread_mutex_lock(&queued_on->mutex));
    ADD(has_started, 1);
    while (queued_on->is_taken)
        CHECK_OK(pthread_cond_wait(&queued_on->condvar, &queued_on->mutex));
    served[ADD(served_count, 1) - 1] = (char)(intptr_t)letter;
    return pthread_mutex_unlock(&queued_on->mutex);
}

/* A broadcast to this many moves them to the mutex, for which an ordinary thread is starving. */
TEST_EACH(broadcast_waiters_go_before_an_ordinary_locker, primitives,
          only_if(variant->family == CONDVAR && !variant->shared))
{
    struct task *tasks[5];
    queued_on = new_object(variant);
    pin_to_one_cpu();
    obstruct(queued_on);
    for (int i = 0; i < 4; i++) {
        tasks[i] = start_realtime_thread(HIGH, wait_for_the_broadcast, (void *)'h');
        WAIT_UNTIL(LOAD(has_started) > i);
        wait_until_blocked(tasks[i]);
    }
    CHECK_OK(pthread_mutex_lock(&queued_on->mutex));
    tasks[4] = blocked(start_thread(wait_for_the_broadcast, (void *)'o'));
    /* Like `make_starving`, but leaves the condvar's sleepers alone. */
    sleep_ms(3);
    CHECK_SYS(syscall(SYS_futex, &queued_on->mutex, FUTEX_WAKE_PRIVATE, 1));
    wait_until_blocked(tasks[4]);
    queued_on->is_taken = false;
    CHECK_OK(pthread_cond_broadcast(&queued_on->condvar));
    CHECK_OK(pthread_mutex_unlock(&queued_on->mutex));
    finish_all(tasks, COUNT_OF(tasks));
    CHECK_STR(served, "hhhho");
}
