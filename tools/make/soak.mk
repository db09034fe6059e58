# The soak and the scaling check. docs/internals/testing.md explains SECONDS, SEED and EPOCH.

SOAK_DIR := $(BUILD)/soak
SOAK_CC = $(CC) -std=gnu17 -D_GNU_SOURCE $(CFLAGS) $(C_WARNINGS) -o $@ $(filter %.c,$^) -pthread -ldl
SOAK_SHARED := c-tests/suites/soak/require.h c-tests/suites/conformance/require_preload.c
SOAK_ON_LIBRARY := LD_PRELOAD=$(abspath $(LIB))
SOAK_OPTIONS = $(if $(SEED),--seed $(SEED)) $(if $(EPOCH),--epoch $(EPOCH))

# Half of the time goes to mixes in which no re-check can rescue a sleeper, and half to mixes that
# also kill processes, which need re-checks and the library's own shared condvar.
define soak_for
	LIBRSYNC_OPTIONS=recheck=1000000 $(SOAK_ON_LIBRARY) $(SOAK_DIR)/soak --seconds $$((($1 + 1) / 2)) $(SOAK_OPTIONS) --without-kills
	LIBRSYNC_OPTIONS=shared=rsync $(SOAK_ON_LIBRARY) $(SOAK_DIR)/soak --seconds $$((($1 + 1) / 2)) $(SOAK_OPTIONS)
endef

.PHONY: soak soak-mixes soak-scaling test-soak
TEST_TARGETS += test-soak

# One after the other even under -j, since the second measures time.
soak: soak-mixes
	@$(MAKE) --no-print-directory soak-scaling

soak-mixes: $(LIB) $(SOAK_DIR)/soak
	$(call soak_for,$(or $(SECONDS),240))

# glibc's figures show how much of any growth is the kernel's. They are not judged.
soak-scaling: $(LIB) $(SOAK_DIR)/scaling
	-$(SOAK_DIR)/scaling
	$(SOAK_ON_LIBRARY) $(SOAK_DIR)/scaling

test-soak: $(LIB) $(SOAK_DIR)/soak $(SOAK_DIR)/faults.so
	@c-tests/suites/soak/teeth.sh $(SOAK_DIR)
	$(call soak_for,10)

$(SOAK_DIR)/soak: $(SOAK_SHARED) $(addprefix c-tests/suites/soak/, \
		soak.h watchdog.c crew.c preemption.c objects.c locks.c futexes.c pools.c meetings.c \
		jobs.c disturbances.c)
	@mkdir -p $(@D)
	$(SOAK_CC)

$(SOAK_DIR)/scaling: $(SOAK_SHARED) c-tests/suites/soak/scaling.c
	@mkdir -p $(@D)
	$(SOAK_CC)

$(SOAK_DIR)/faults.so: c-tests/suites/soak/faults.c
	@mkdir -p $(@D)
	$(SOAK_CC) -fPIC -shared
