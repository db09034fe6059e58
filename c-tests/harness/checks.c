#include "internal.h"

#include <stdarg.h>

enum { DEFAULT_WAIT_LIMIT_MS = 15000, LONGEST_PAUSE_US = 2000, HIGHEST_TEST_PRIORITY = 50 };

struct verdict *verdict;

void map_verdict(void)
{
    verdict = named_memory("verdict", sizeof *verdict);
}

static __attribute__((noreturn)) void end_case(void)
{
    if (verdict != NULL && verdict->leader != 0)
        kill(verdict->leader, SIGKILL);
    _exit(1);
}

void fail_case(const char *file, int line, const char *format, ...)
{
    /* A pending cancellation must not swallow the failure. */
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
    if (verdict != NULL)
        STORE(verdict->failed, 1);
    char message[4096];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    dprintf(STDERR_FILENO, "%s:%d: %s\n", file, line, message);
    end_case();
}

void skip_case(const char *reason)
{
    snprintf(verdict->skip_reason, sizeof verdict->skip_reason, "%s", reason);
    end_case();
}

void require_root(void)
{
    if (geteuid() != 0)
        skip_case("needs root");
}

static void *try_realtime(void *allowed)
{
    struct sched_param parameters = {.sched_priority = HIGHEST_TEST_PRIORITY};
    *(bool *)allowed = sched_setscheduler(0, SCHED_FIFO, &parameters) == 0;
    return NULL;
}

void require_realtime(void)
{
    static bool allowed;
    if (allowed)
        return;
    pthread_t thread;
    CHECK_OK(pthread_create(&thread, NULL, try_realtime, &allowed));
    CHECK_OK(pthread_join(thread, NULL));
    if (!allowed)
        skip_case(NO_REALTIME);
}

int wait_limit_ms(void)
{
    return verdict != NULL && verdict->wait_limit_ms != 0 ? verdict->wait_limit_ms : DEFAULT_WAIT_LIMIT_MS;
}

int error_of(long result)
{
    return result == -1 ? errno : 0;
}

static const char *error_name(long error)
{
    const char *name = error == 0 ? "success" : strerrorname_np((int)error);
    return name != NULL ? name : "no error number";
}

void check_error(const char *file, int line, const char *call, long actual, long expected)
{
    if (actual != expected)
        fail_case(file, line, "%s gave %ld (%s), expected %ld (%s)", call, actual,
                  error_name(actual), expected, error_name(expected));
}

void check_text(const char *file, int line, const char *text, const char *wanted, bool whole)
{
    if (whole ? strcmp(text, wanted) != 0 : strstr(text, wanted) == NULL)
        fail_case(file, line, "expected \"%s\" %s \"%s\"", wanted, whole ? "but got" : "in", text);
}

void pause_polling(const char *file, int line, const char *condition, int64_t since)
{
    /* Only the wait that glibc is expected to fail is cut short. */
    bool is_symptom = verdict != NULL && strstr(condition, verdict->symptom) != NULL;
    int limit = is_symptom ? wait_limit_ms() : DEFAULT_WAIT_LIMIT_MS;
    if (ms_since(since) > limit)
        fail_case(file, line, "waited %d ms in vain until %s", limit, condition);
    int64_t pause_us = 20 + (now_ns() - since) / NS_PER_US / 4;
    sleep_us(pause_us < LONGEST_PAUSE_US ? pause_us : LONGEST_PAUSE_US);
}
