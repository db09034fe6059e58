# Builds the suite's synchronization tests. Takes SUITE and OUT.

INTERFACES := $(SUITE)/conformance/interfaces
FAMILIES := sem_* pthread_mutex* pthread_cond* pthread_rwlock* pthread_spin* pthread_barrier* pthread_once
FILES := $(wildcard $(foreach family,$(FAMILIES),$(addprefix $(INTERFACES)/$(family)/, \
	[0-9]*-[0-9]*.c speculative/[0-9]*-[0-9]*.c)))
# This one checks the system's header, and has nothing to run.
SOURCES := $(filter-out %/pthread_once/4-1.c,$(FILES))

all: $(SOURCES:$(INTERFACES)/%.c=$(OUT)/%.test)
	@test -n "$^" || { echo "$(SUITE) is not the Open POSIX Test Suite" >&2; exit 1; }

$(OUT)/prelude.o: $(addprefix c-tests/suites/conformance/,require_preload.c keep_clock.c)
	@echo "Building $(words $(SOURCES)) conformance tests"
	@mkdir -p $(@D)
	@$(CC) -O2 -Wall -Wextra -Werror -D_GNU_SOURCE -fPIC -r $^ -o $@

$(OUT)/sem_post/8-1.test: c-tests/suites/conformance/slow_fork.c
$(OUT)/sem_post/8-1.test: WRAP := -Wl,--wrap=fork

LATE_HANDLERS := $(addprefix $(OUT)/,pthread_cond_init/4-2.test pthread_mutex_init/5-3.test \
	pthread_mutex_lock/3-1.test)
$(LATE_HANDLERS): c-tests/suites/conformance/slow_create.c
$(LATE_HANDLERS): WRAP := -Wl,--wrap=pthread_create

# The suite is C of 2005, which newer compilers refuse unless told its dialect.
$(OUT)/%.test: $(INTERFACES)/%.c $(OUT)/prelude.o
	@mkdir -p $(@D)
	@$(CC) -std=gnu89 -w -D_GNU_SOURCE -I$(SUITE)/include $^ -o $@ $(WRAP) -pthread -lrt -ldl
