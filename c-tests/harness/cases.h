/* Defining cases, and the roles that they start in processes of their own. */
#ifndef CASES_H
#define CASES_H

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* TEST(name, property...) { body } */
#define TEST(id, ...)                                                        \
    static void case_##id(const void *);                                     \
    __attribute__((constructor)) static void register_##id(void)             \
    {                                                                        \
        register_case(#id, NULL, case_##id, NULL);                           \
        __VA_ARGS__;                                                         \
    }                                                                        \
    static void case_##id(const void *no_variant __attribute__((unused)))

/* One case for each element of `table`, an array of structs with a `name`.
 * The body and the properties see the element as `variant`. */
#define TEST_EACH(id, table, ...)                                            \
    static void case_##id(const __typeof__((table)[0]) *variant);            \
    static void enter_##id(const void *variant)                              \
    {                                                                        \
        case_##id((const __typeof__((table)[0]) *)variant);                  \
    }                                                                        \
    __attribute__((constructor)) static void register_##id(void)             \
    {                                                                        \
        for (size_t row = 0; row < COUNT_OF(table); row++) {                 \
            const __typeof__((table)[0]) *variant = &(table)[row];           \
            register_case(#id, variant->name, enter_##id, variant);          \
            __VA_ARGS__;                                                     \
        }                                                                    \
    }                                                                        \
    static void case_##id(const __typeof__((table)[0]) *variant __attribute__((unused)))

/* A row that is only its name. */
struct named {
    const char *name;
};

/* Replaces the default limit of 30 seconds. */
void time_limit(int seconds);
/* Drops the case unless the condition holds; picks rows of a table. */
void only_if(bool condition);
/* The case means nothing on glibc, and is left out there. */
void library_only(void);
/* A documented difference: glibc must fail the case, with `symptom` in the report of the failure.
 * A null first argument means no difference. */
void glibc_differs(const char *what_glibc_does, const char *symptom);
/* Whether the glibc in use is older than 2.`minor`. */
bool glibc_is_before(int minor);
/* Leaves the timed re-checks on. Other cases put them off, since they can hide a lost wake-up. */
void needs_rechecks(void);
/* Sets LIBRSYNC_OPTIONS. A `%s` stands for the case's directory. */
void with_options(const char *options);

/* Whether this process has the library, as proved before its body started. */
bool on_library(void);
/* The file of the library under test, or NULL in a run on glibc. */
const char *library_path(void);
/* The file of the last release's library. Skips the case if that has not been built. */
const char *released_path(void);

/* ROLE(name) { body }: a function that `start_role` runs in a fresh process
 * image. It sees `const char *argument` and returns an int. */
#define ROLE(id)                                                             \
    static int role_##id(const char *);                                      \
    __attribute__((constructor)) static void register_role_##id(void)        \
    {                                                                        \
        register_role(#id, role_##id);                                       \
    }                                                                        \
    static int role_##id(const char *argument __attribute__((unused)))

/* A role on RELEASED has the last release for its library, and so have the roles that it starts. */
enum implementation { SAME_AS_CASE, GLIBC, LIBRARY, RELEASED };

/* Replaces this process with a role, whose result becomes the exit status. */
__attribute__((noreturn)) void exec_role(const char *role, const char *argument,
                                         enum implementation implementation);

void register_case(const char *name, const char *variant_name, void (*body)(const void *),
                   const void *variant);
void register_role(const char *name, int (*body)(const char *));

#endif
