/* Semaphores that serve as locks and deadlock, and correct programs that look much the same. */
#include "common.h"
#include <fcntl.h>

/* Long enough for a cycle to be reported. */
#define SLOW_MS 1600

static sem_t disk, printer, forks[5], pool;
static pthread_mutex_t catalogue = PTHREAD_MUTEX_INITIALIZER;
static int arrived;

static void *take_both(void *pair)
{
    sem_t **semaphores = pair;
    sem_wait(semaphores[0]); // @first
    meet(&arrived, 2);
    sem_wait(semaphores[1]); // @second
    sem_post(semaphores[1]);
    sem_post(semaphores[0]);
    return NULL;
}

static void opposite(void)
{
    MUST(sem_init(&disk, 0, 1) || sem_init(&printer, 0, 1));
    pthread_t copier = start("copier", take_both, (sem_t *[]){&disk, &printer});
    finish(start("spooler", take_both, (sem_t *[]){&printer, &disk}));
    finish(copier);
}

static void opposite_while_busy(void)
{
    start("beat", heartbeat, NULL);
    opposite();
}

static void *rescue(void *unused)
{
    meet(&arrived, 3);
    sleep_ms(SLOW_MS);
    sem_post(&disk);
    sem_post(&printer);
    return unused;
}

static void rescued(void)
{
    pthread_t rescuer = start("rescuer", rescue, NULL);
    opposite();
    finish(rescuer);
}

static void post_disk(int signal)
{
    (void)signal;
    sem_post(&disk);
}

static void rescued_by_a_handler(void)
{
    signal(SIGALRM, post_disk);
    alarm(2);
    opposite();
}

static void *dine(void *seat)
{
    sem_t *left = &forks[(long)seat], *right = &forks[((long)seat + 1) % 5];
    sem_wait(left);
    sem_post(left);
    meet(&arrived, 5);
    sem_wait(left); // @left
    meet(&arrived, 10);
    sem_wait(right); // @right
    return NULL;
}

static void philosophers(void)
{
    static const char *const names[] = {"kant", "hume", "plato", "locke", "hegel"};
    pthread_t last;
    for (long seat = 0; seat < 5; seat++) {
        MUST(sem_init(&forks[seat], 0, 1));
    }
    for (long seat = 0; seat < 5; seat++) {
        last = start(names[seat], dine, (void *)seat);
    }
    finish(last);
}

static void philosophers_while_busy(void)
{
    start("beat", heartbeat, NULL);
    philosophers();
}

static void *borrow(void *only_sleeps)
{
    sem_wait(&pool); // @borrows
    meet(&arrived, 3);
    if (only_sleeps) {
        sleep_ms(SLOW_MS);
    } else {
        pthread_mutex_lock(&catalogue); // @looks-up
        pthread_mutex_unlock(&catalogue);
    }
    sem_post(&pool);
    return NULL;
}

static void share_pool(void *one_only_sleeps)
{
    MUST(sem_init(&pool, 0, 2));
    pthread_mutex_lock(&catalogue);
    start("ann", borrow, NULL);
    start("ben", borrow, one_only_sleeps);
    meet(&arrived, 3);
    sem_wait(&pool); // @wants-third
    pthread_mutex_unlock(&catalogue);
}

static void all_units_stuck(void)
{
    share_pool(NULL);
}

/* There is a cycle, but the other unit comes back. */
static void one_unit_returns(void)
{
    share_pool(&pool);
}

static void *borrow_two(void *unused)
{
    sem_wait(&pool);
    meet(&arrived, 2);
    sem_wait(&pool); // @wants-another
    return unused;
}

static void each_wants_another(void)
{
    MUST(sem_init(&pool, 0, 2));
    start("beat", heartbeat, NULL);
    start("ann", borrow_two, NULL);
    finish(start("ben", borrow_two, NULL));
}

static void cross(sem_t *first, sem_t *second)
{
    int *both = shared_memory(sizeof *both);
    int is_child = fork() == 0;
    sem_wait(is_child ? second : first); // @crosses-first
    meet(both, 2);
    sem_wait(is_child ? first : second); // @crosses-second
}

static void shared(void)
{
    sem_t *pair = shared_memory(2 * sizeof *pair);
    MUST(sem_init(&pair[0], 1, 1) || sem_init(&pair[1], 1, 1));
    cross(&pair[0], &pair[1]);
}

static sem_t *open_unlinked(const char *role)
{
    char name[64];
    snprintf(name, sizeof name, "/%s-%d", role, getpid());
    sem_t *semaphore = sem_open(name, O_CREAT | O_EXCL, 0600, 1);
    MUST(semaphore == SEM_FAILED || sem_unlink(name));
    return semaphore;
}

static void named(void)
{
    sem_t *orders = open_unlinked("orders");
    cross(orders, open_unlinked("stock"));
}

/* The test removes the name. */
static void named_signal(void)
{
    sem_wait(sem_open(getenv("NAME"), O_CREAT | O_EXCL, 0600, 0));
}

static void named_in_turn(void)
{
    sem_t *both[] = {open_unlinked("orders"), open_unlinked("stock")};
    int is_child = fork() == 0;
    for (int index = 0; index < 2; index++) {
        MUST(sem_wait(both[index]) || sem_post(both[index]));
    }
    MUST(!is_child && wait(NULL) < 0);
}

static sem_t empty, full;

static void *produce(void *unused)
{
    for (int item = 0; item < 3; item++) {
        sem_wait(&empty);
        sem_post(&full);
        meet(&arrived, 2);
    }
    return unused;
}

static void late_consumer(void)
{
    MUST(sem_init(&empty, 0, 2) || sem_init(&full, 0, 0));
    pthread_t producers[] = {start("one", produce, NULL), start("two", produce, NULL)};
    sleep_ms(SLOW_MS);
    for (int item = 0; item < 6; item++) {
        sem_wait(&full);
        sem_post(&empty);
    }
    finish(producers[0]);
    finish(producers[1]);
}

static sem_t turnstile, room;

static void *read_last(void *unused)
{
    sem_wait(&turnstile);
    sem_post(&turnstile);
    meet(&arrived, 2);
    sleep_ms(SLOW_MS);
    sem_post(&room);
    return unused;
}

static void *write_once(void *unused)
{
    sem_wait(&turnstile);
    meet(&arrived, 4);
    sem_wait(&room);
    sem_post(&turnstile);
    sem_post(&room);
    return unused;
}

/* The first reader, which took the room, comes round again and queues behind the writer. */
static void last_reader_posts(void)
{
    MUST(sem_init(&turnstile, 0, 1) || sem_init(&room, 0, 1));
    sem_wait(&room);
    pthread_t reader = start("reader", read_last, NULL);
    meet(&arrived, 2);
    pthread_t writer = start("writer", write_once, NULL);
    meet(&arrived, 4);
    sem_wait(&turnstile);
    finish(reader);
    finish(writer);
}

static void *post_both(void *unused)
{
    sem_post(&disk);
    sem_post(&printer);
    return unused;
}

/* Both have been handed from thread to thread before they come to look like a cycle. */
static void batons(void)
{
    MUST(sem_init(&disk, 0, 1) || sem_init(&printer, 0, 0) || sem_wait(&disk));
    finish(start("passer", post_both, NULL));
    pthread_t copier = start("copier", take_both, (sem_t *[]){&disk, &printer});
    pthread_t spooler = start("spooler", take_both, (sem_t *[]){&printer, &disk});
    rescue(NULL);
    finish(copier);
    finish(spooler);
}

/* More than a thread's list of locks has room for. */
static void many_taken(void)
{
    static sem_t many[200];
    for (int index = 0; index < 200; index++) {
        MUST(sem_init(&many[index], 0, 1) || sem_wait(&many[index]));
    }
    MUST(pthread_mutex_lock(&catalogue) || pthread_mutex_unlock(&catalogue));
}

PLAY(SCENARIO(opposite), SCENARIO(opposite_while_busy), SCENARIO(rescued),
     SCENARIO(rescued_by_a_handler), SCENARIO(philosophers), SCENARIO(philosophers_while_busy),
     SCENARIO(all_units_stuck), SCENARIO(one_unit_returns), SCENARIO(each_wants_another),
     SCENARIO(shared), SCENARIO(named), SCENARIO(named_in_turn), SCENARIO(late_consumer),
     SCENARIO(last_reader_posts), SCENARIO(batons), SCENARIO(many_taken),
     SCENARIO(named_signal))
