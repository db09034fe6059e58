/* Meetings bring all workers to a barrier, race them to a fresh once flag, and pass a baton round.
 * In a crowd the next caller would make up for a lost wake-up. At a meeting there is no next caller,
 * so a worker still asleep in any other activity stops everybody, and the watchdog sees it. */
#include "soak.h"

static atomic_uint meetings_called;
static atomic_uint last_meeting;
static atomic_uint arrivals;
static atomic_uint serial_threads;

static pthread_once_t once;
static once_flag c11_once;
static unsigned initialisations;

static pthread_mutex_t baton_mutex = PTHREAD_MUTEX_INITIALIZER;
static mtx_t c11_baton_mutex;
static unsigned baton;
static struct runner {
    sem_t semaphore;
    pthread_cond_t condvar;
    cnd_t c11_condvar;
} runners[MAX_WORKERS];

static void reset_agenda(void)
{
    once = PTHREAD_ONCE_INIT;
    c11_once = (once_flag)ONCE_FLAG_INIT;
    baton = 0;
}

void open_meetings(void)
{
    meetings_called = 0;
    last_meeting = 0;
    arrivals = 0;
    serial_threads = 0;
    initialisations = 0;
    EXPECT(mtx_init(&c11_baton_mutex, mtx_plain), thrd_success);
    for (struct runner *runner = runners; runner < runners + COUNT(runners); runner++) {
        OK(sem_init(&runner->semaphore, false, 0));
        OK(pthread_cond_init(&runner->condvar, NULL));
        EXPECT(cnd_init(&runner->c11_condvar), thrd_success);
    }
}

void close_meetings(void)
{
    EXPECT(serial_threads, 2 * last_meeting);
    mtx_destroy(&c11_baton_mutex);
    for (struct runner *runner = runners; runner < runners + COUNT(runners); runner++) {
        REQUIRE(sem_trywait(&runner->semaphore) == -1);
        OK(sem_destroy(&runner->semaphore));
        OK(pthread_cond_destroy(&runner->condvar));
        cnd_destroy(&runner->c11_condvar);
    }
}

void call_meeting(struct slot *self)
{
    unsigned attended = self->meetings;
    atomic_compare_exchange_strong(&meetings_called, &attended, attended + 1);
}

static void pass_barrier(struct slot *self, struct objects *objects, unsigned round)
{
    arrivals++;
    int result = BLOCK(self, pthread_barrier_wait, &objects->barrier);
    REQUIRE(result == 0 || result == PTHREAD_BARRIER_SERIAL_THREAD);
    REQUIRE(arrivals >= round * board->mix.workers);
    serial_threads += result != 0;
}

static void initialise(void)
{
    unsigned before = initialisations;
    if (before % 4 == 0)
        pause_us(20);
    initialisations = before + 1;
}

static int call_c11_once(once_flag *flag)
{
    call_once(flag, initialise);
    return 0;
}

static void relay_by_semaphore(struct slot *self, unsigned place)
{
    if (place > 0)
        await_post(self, &runners[place].semaphore);
    EXPECT(baton++, place);
    if (baton < (unsigned)board->mix.workers)
        OK(sem_post(&runners[place + 1].semaphore));
}

static void relay_by_condvar(struct slot *self, unsigned place)
{
    OK(BLOCK(self, pthread_mutex_lock, &baton_mutex));
    while (baton != place)
        OK(BLOCK(self, pthread_cond_wait, &runners[place].condvar, &baton_mutex));
    baton++;
    bool signals_inside = draw(self, 2);
    if (!signals_inside)
        OK(pthread_mutex_unlock(&baton_mutex));
    maybe_delay(self);
    OK(pthread_cond_signal(&runners[(place + 1) % MAX_WORKERS].condvar));
    if (signals_inside) {
        maybe_delay(self);
        OK(pthread_mutex_unlock(&baton_mutex));
    }
}

static void relay_by_c11_condvar(struct slot *self, unsigned place)
{
    EXPECT(BLOCK(self, mtx_lock, &c11_baton_mutex), thrd_success);
    while (baton != place)
        EXPECT(BLOCK(self, cnd_wait, &runners[place].c11_condvar, &c11_baton_mutex), thrd_success);
    baton++;
    EXPECT(cnd_signal(&runners[(place + 1) % MAX_WORKERS].c11_condvar), thrd_success);
    EXPECT(mtx_unlock(&c11_baton_mutex), thrd_success);
}

static void attend(struct slot *self, unsigned meeting)
{
    static void (*const relays[])(struct slot *, unsigned) = {relay_by_semaphore, relay_by_condvar,
                                                              relay_by_c11_condvar};
    uint64_t agenda = board->mix.epoch << 32 | meeting; /* every worker draws the same from it */
    struct objects *objects = below(&agenda, 4) == 0 ? shared_objects : &private_objects;
    unsigned worker = (unsigned)(self - board->slots) / SLOTS_PER_WORKER;
    if (worker == 0)
        reset_agenda();
    pass_barrier(self, objects, 2 * meeting - 1);

    if (below(&agenda, 2))
        OK(BLOCK(self, pthread_once, &once, initialise));
    else
        OK(BLOCK(self, call_c11_once, &c11_once));
    EXPECT(initialisations, meeting);
    unsigned place = (worker + below(&agenda, MAX_WORKERS)) % board->mix.workers;
    relays[below(&agenda, COUNT(relays))](self, place);
    pass_barrier(self, objects, 2 * meeting);
}

/* Returns false after the epoch's last meeting, which worker 0 calls when the time is up. */
bool attend_meetings(struct slot *self, bool time_is_up)
{
    if (time_is_up) {
        last_meeting = self->meetings + 1;
        call_meeting(self);
    }
    if (self->meetings == meetings_called)
        return true;
    attend(self, ++self->meetings);
    return self->meetings != last_meeting;
}
