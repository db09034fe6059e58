/* Checks. A failure in any thread or child process fails the whole case. */
#ifndef CHECKS_H
#define CHECKS_H

#define FAIL(...) fail_case(__FILE__, __LINE__, __VA_ARGS__)

#define CHECK(condition) ((condition) ? (void)0 : FAIL("%s is false", #condition))

#define CHECK_RELATION(left, relation, right)                                \
    do {                                                                     \
        long long left_value = (long long)(left);                            \
        long long right_value = (long long)(right);                          \
        if (!(left_value relation right_value))                              \
            FAIL("expected %s %s %s, but they are %lld and %lld", #left,     \
                 #relation, #right, left_value, right_value);                \
    } while (0)

#define CHECK_EQ(left, right) CHECK_RELATION(left, ==, right)
#define CHECK_NE(left, right) CHECK_RELATION(left, !=, right)
#define CHECK_LT(left, right) CHECK_RELATION(left, <, right)
#define CHECK_LE(left, right) CHECK_RELATION(left, <=, right)
#define CHECK_GE(left, right) CHECK_RELATION(left, >=, right)

/* For calls that return an error number. */
#define CHECK_ERROR(call, error) check_error(__FILE__, __LINE__, #call, (call), (error))
#define CHECK_OK(call) check_error(__FILE__, __LINE__, #call, (call), 0)

/* For calls that return -1 and set errno. */
int error_of(long result);
#define CHECK_ERRNO(call, error) check_error(__FILE__, __LINE__, #call, error_of(call), (error))
#define CHECK_SYS(call) check_error(__FILE__, __LINE__, #call, error_of(call), 0)

#define CHECK_STR(text, expected) check_text(__FILE__, __LINE__, (text), (expected), true)
#define CHECK_CONTAINS(text, part) check_text(__FILE__, __LINE__, (text), (part), false)

/* Polls until the condition holds; fails when `wait_limit_ms()` has passed. */
#define WAIT_UNTIL(condition)                                                \
    do {                                                                     \
        int64_t polling_since = now_ns();                                    \
        while (!(condition))                                                 \
            pause_polling(__FILE__, __LINE__, #condition, polling_since);    \
    } while (0)

/* Sequentially consistent access to plain integers, in C and C++ alike. */
#define LOAD(place) __atomic_load_n(&(place), __ATOMIC_SEQ_CST)
#define STORE(place, value) __atomic_store_n(&(place), (value), __ATOMIC_SEQ_CST)
#define ADD(place, value) __atomic_add_fetch(&(place), (value), __ATOMIC_SEQ_CST)

/* Ends the case as skipped. The reason is always printed. */
__attribute__((noreturn)) void skip_case(const char *reason);
void require_root(void);
void require_realtime(void);

/* How long to wait for something that should happen at once. */
int wait_limit_ms(void);

__attribute__((noreturn, format(printf, 3, 4))) void fail_case(const char *file, int line,
                                                               const char *format, ...);
void check_error(const char *file, int line, const char *call, long actual, long expected);
void check_text(const char *file, int line, const char *text, const char *wanted, bool whole);
void pause_polling(const char *file, int line, const char *condition, int64_t since);

#endif
