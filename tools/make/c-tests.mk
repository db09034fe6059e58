# The C tests. c-tests/README.md explains AREA, FILE, CASE, ON, GLIBC, JOBS and VERBOSE.

C_TEST_BUILD := $(BUILD)/c-tests$(if $(GLIBC),-on-$(subst /,-,$(GLIBC)))
C_TEST_DEBUG_LIB := target/debug/librsync.so
C_TEST_FLAGS := -O1 -g $(C_WARNINGS) -D_GNU_SOURCE -pthread -MMD -MP \
	-Iinclude -Ic-tests/harness
C_TEST_HARNESS := $(C_TEST_BUILD)/harness.a
C_TEST_FIXTURES := $(addprefix $(C_TEST_BUILD)/fixtures/, \
	program linked_program syscall_wrapper.so constructor.so locking_malloc.so \
	host linked_host archive_host host_of_linked_plugin \
	plugin.so linked_plugin.so linked_plugin_now.so early_loader.so timed_calls \
	archive_plugin.so unversioned_plugin.so oldest_plugin.so \
	race_free linked_race_free race_free_tsan race_free_static_tsan linked_race_free_tsan race_free_asan)
# Without these their cases are skipped.
C_TEST_ALLOCATORS := libjemalloc.so.2:libjemalloc2 libtcmalloc_minimal.so.4:libtcmalloc-minimal4

C_TEST_CANDIDATES := $(foreach area,$(or $(AREA),*),$(foreach file,$(or $(FILE),*), \
	$(wildcard c-tests/areas/$(area)/$(file).c c-tests/areas/$(area)/$(file).cpp)))
C_TEST_SOURCES := $(shell grep -lE '^TEST(_EACH)?\b' /dev/null $(C_TEST_CANDIDATES))
C_TESTS := $(patsubst c-tests/areas/%,%,$(basename $(C_TEST_SOURCES)))
C_TEST_PROGRAMS := $(addprefix $(C_TEST_BUILD)/,$(C_TESTS))

# Unwinding through Rust frames must hold unoptimised too.
C_TEST_DEBUG := $(if $(ON),$(C_TESTS),$(filter cancel/%,$(C_TESTS)))
C_TEST_ON := $(or $(ON),glibc library $(if $(C_TEST_DEBUG),debug))
C_TEST_RUNS_glibc := $(addsuffix :glibc:glibc,$(C_TESTS))
C_TEST_RUNS_library := $(addsuffix :library:$(LIB),$(C_TESTS))
C_TEST_RUNS_debug := $(addsuffix :debug:$(C_TEST_DEBUG_LIB),$(C_TEST_DEBUG))
C_TEST_NEEDS_library := $(LIB)
C_TEST_NEEDS_debug := $(C_TEST_DEBUG_LIB)

TEST_TARGETS += test-c
.PHONY: test-c c-test-programs

test-c: $(foreach on,$(C_TEST_ON),$(C_TEST_NEEDS_$(on)))
	@tools/require.sh $(if $(filter %.cpp,$(C_TEST_SOURCES)),g++)
	-@tools/require.sh $(if $(filter process/guest,$(C_TESTS)),$(C_TEST_ALLOCATORS))
	-@$(if $(shell grep -lwE 'RELEASED|released_path' /dev/null $(C_TEST_SOURCES)),$(MAKE) -s released)
	-@tools/require.sh $(if $(filter process/tools,$(C_TESTS)),faketime valgrind)
	@$(MAKE) --no-print-directory $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc)) c-test-programs
	@c-tests/harness/run.sh $(C_TEST_BUILD) $(foreach on,$(C_TEST_ON),$(C_TEST_RUNS_$(on)))

c-test-programs: $(C_TEST_PROGRAMS) $(if $(filter process/%,$(C_TESTS)),$(C_TEST_FIXTURES))
	@:

$(C_TEST_DEBUG_LIB): $(LIB_SOURCES)
	$(CARGO) build --locked --package rsync-posix --package rsync-posix-detector-module --target-dir target
	@touch $@

vpath %.c c-tests/areas c-tests/harness
vpath %.cpp c-tests/areas

$(C_TEST_BUILD)/%.o: %.c
	@mkdir -p $(@D)
	@$(CC) -std=gnu2x $(C_TEST_FLAGS) -c $< -o $@

$(C_TEST_BUILD)/%.o: %.cpp
	@mkdir -p $(@D)
	@$(CXX) -std=gnu++17 $(C_TEST_FLAGS) -c $< -o $@

$(C_TEST_HARNESS): $(patsubst c-tests/harness/%.c,$(C_TEST_BUILD)/%.o,$(wildcard c-tests/harness/*.c))
	@rm -f $@
	@$(AR) rcs $@ $^

FIXTURES := $(C_TEST_BUILD)/fixtures
KEEP_LIBRARIES := -Wl,--no-as-needed

$(FIXTURES)/%.so: c-tests/harness/fixtures/%.c
	@mkdir -p $(@D)
	@$(CC) -std=gnu11 $(C_TEST_FLAGS) -fPIC -shared $< -o $@ -Wl,-z,lazy

$(FIXTURES)/linked_plugin.so $(FIXTURES)/linked_plugin_now.so: c-tests/harness/fixtures/plugin.c | $(LIB)
	@mkdir -p $(@D)
	@$(CC) -std=gnu11 $(C_TEST_FLAGS) -fPIC -shared $< -o $@ $(LINK_RSYNC) \
		-Wl,-z,relro,-z,$(if $(filter %_now.so,$@),now,lazy)

$(FIXTURES)/archive_plugin.so: PLUGIN_FLAGS = $(STATIC_LIB) -s -Wl,--gc-sections,-z,now
$(FIXTURES)/archive_plugin.so: $(STATIC_LIB)
$(FIXTURES)/unversioned_plugin.so: PLUGIN_FLAGS = -nostdlib -fno-stack-protector
$(FIXTURES)/oldest_plugin.so: PLUGIN_FLAGS = -DOLDEST
$(addprefix $(FIXTURES)/,$(addsuffix _plugin.so,archive unversioned oldest)): c-tests/harness/fixtures/plugin.c
	@mkdir -p $(@D)
	@$(CC) -std=gnu11 $(C_TEST_FLAGS) -fPIC -shared c-tests/harness/fixtures/plugin.c -o $@ -Wl,-z,lazy $(PLUGIN_FLAGS)

$(addprefix $(FIXTURES)/,program host timed_calls race_free): %: %.o
	@$(CC) $< -o $@ -pthread -Wl,-rpath,$(abspath $(BUILD)/lib)

$(addprefix $(FIXTURES)/linked_,program host race_free): $(FIXTURES)/linked_%: $(FIXTURES)/%.o | $(LIB)
	@$(CC) $< -o $@ $(LINK_RSYNC)

$(FIXTURES)/archive_host: $(FIXTURES)/host.o $(STATIC_LIB)
	@$(CC) $^ -o $@ -pthread -s -Wl,--gc-sections

$(FIXTURES)/host_of_linked_plugin: $(FIXTURES)/host.o $(FIXTURES)/linked_plugin.so
	@$(CC) $< -o $@ -pthread $(KEEP_LIBRARIES) $(abspath $(FIXTURES)/linked_plugin.so)

$(filter %san,$(C_TEST_FIXTURES)): c-tests/harness/fixtures/race_free.c | $(LIB)
	@mkdir -p $(@D)
	@$(CC) -std=gnu11 $(C_TEST_FLAGS) -fsanitize=$(if $(filter %asan,$@),address,thread) $< -o $@ \
		$(if $(filter %static_tsan,$@),-static-libtsan) $(if $(filter linked_%,$(@F)),$(LINK_RSYNC))

# Binding at start-up keeps the loader out of the calls that tests step through.
# A program that uses an rsync_* call is linked with the library, and marked so for the runner.
$(C_TEST_PROGRAMS): $(C_TEST_BUILD)/%: $(C_TEST_BUILD)/%.o $(C_TEST_HARNESS)
	@if nm -u $< | grep -q ' rsync_'; then touch $@.linked; else rm -f $@.linked; fi
	@$(if $(wildcard c-tests/areas/$*.cpp),$(CXX),$(CC)) $^ -o $@ -pthread -Wl,-z,now \
		$$(test ! -e $@.linked || echo $(LINK_RSYNC))

-include $(wildcard $(C_TEST_BUILD)/*.d $(C_TEST_BUILD)/*/*.d)
