#include "objects.h"

typedef int getter(const pthread_mutexattr_t *, int *);
typedef int setter(pthread_mutexattr_t *, int);

static const struct attribute {
    const char *name;
    getter *get;
    setter *set;
    int initial;
    int lowest;
    int highest;
} attributes[] = {
    {"type", pthread_mutexattr_gettype, pthread_mutexattr_settype, PTHREAD_MUTEX_DEFAULT,
     PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_ADAPTIVE_NP},
    {"pshared", pthread_mutexattr_getpshared, pthread_mutexattr_setpshared, PTHREAD_PROCESS_PRIVATE,
     PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED},
    {"robust", pthread_mutexattr_getrobust, pthread_mutexattr_setrobust, PTHREAD_MUTEX_STALLED,
     PTHREAD_MUTEX_STALLED, PTHREAD_MUTEX_ROBUST},
    {"protocol", pthread_mutexattr_getprotocol, pthread_mutexattr_setprotocol, PTHREAD_PRIO_NONE,
     PTHREAD_PRIO_NONE, PTHREAD_PRIO_PROTECT},
    {"prioceiling", pthread_mutexattr_getprioceiling, pthread_mutexattr_setprioceiling, 1, 1, 99},
};

static int value_of(const pthread_mutexattr_t *set, const struct attribute *attribute)
{
    int value = -1;
    CHECK_OK(attribute->get(set, &value));
    return value;
}

TEST_EACH(starts_at_its_default, attributes)
{
    pthread_mutexattr_t set;
    memset(&set, 0xff, sizeof set);
    CHECK_OK(pthread_mutexattr_init(&set));
    CHECK_EQ(value_of(&set, variant), variant->initial);
    CHECK_OK(pthread_mutexattr_destroy(&set));
}

TEST_EACH(keeps_each_value_and_disturbs_no_other, attributes)
{
    pthread_mutexattr_t set;
    CHECK_OK(pthread_mutexattr_init(&set));
    for (size_t i = 0; i < COUNT_OF(attributes); i++)
        CHECK_OK(attributes[i].set(&set, attributes[i].highest));
    for (int value = variant->highest; value >= variant->lowest; value--) {
        CHECK_OK(variant->set(&set, value));
        for (size_t i = 0; i < COUNT_OF(attributes); i++) {
            int expected = &attributes[i] == variant ? value : attributes[i].highest;
            CHECK_EQ(value_of(&set, &attributes[i]), expected);
        }
    }
}

TEST_EACH(refuses_other_values, attributes)
{
    const int refused[] = {variant->lowest - 1, variant->highest + 1, 256, 512, INT_MIN, INT_MAX};
    pthread_mutexattr_t set;
    CHECK_OK(pthread_mutexattr_init(&set));
    CHECK_OK(variant->set(&set, variant->highest));
    for (size_t i = 0; i < COUNT_OF(refused); i++)
        CHECK_ERROR(variant->set(&set, refused[i]), EINVAL);
    CHECK_EQ(value_of(&set, variant), variant->highest);
}

TEST(robust_with_a_ceiling_is_not_supported)
{
    pthread_mutexattr_t set;
    pthread_mutex_t mutex;
    CHECK_OK(pthread_mutexattr_init(&set));
    CHECK_OK(pthread_mutexattr_setrobust(&set, PTHREAD_MUTEX_ROBUST));
    CHECK_OK(pthread_mutexattr_setprotocol(&set, PTHREAD_PRIO_PROTECT));
    CHECK_ERROR(pthread_mutex_init(&mutex, &set), ENOTSUP);
}

TEST(a_mutex_keeps_no_link_to_its_attributes)
{
    pthread_mutexattr_t set;
    pthread_mutex_t mutex;
    CHECK_OK(pthread_mutexattr_init(&set));
    CHECK_OK(pthread_mutexattr_settype(&set, PTHREAD_MUTEX_ERRORCHECK));
    CHECK_OK(pthread_mutex_init(&mutex, &set));
    CHECK_OK(pthread_mutexattr_settype(&set, PTHREAD_MUTEX_RECURSIVE));
    CHECK_OK(pthread_mutex_lock(&mutex));
    CHECK_ERROR(pthread_mutex_lock(&mutex), EDEADLK);
}
