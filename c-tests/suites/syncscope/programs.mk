# The programs that run.sh watches, in the builds that its cases ask for.

FLAGS := -Wall -Wextra -Werror -D_GNU_SOURCE -pthread
PLAIN := $(basename $(notdir $(wildcard $(SOURCE)/*.c)))
VARIANTS := two_mutexes-O2 two_mutexes-stripped two_mutexes-split two_mutexes-linked \
	two_mutexes-static two_mutexes-archive two_mutexes-asan ledger-O0 ledger-O2 relock loader_locked.so \
	waits-O2 causes-O2 futures std_locks
PROGRAMS := $(addprefix $(OUT)/,$(PLAIN) $(VARIANTS))

all: $(PROGRAMS)
$(PROGRAMS): $(SOURCE)/common.h | $(OUT)

$(OUT):
	mkdir -p $@

$(OUT)/%: $(SOURCE)/%.c
	$(CC) $(FLAGS) -g $< -o $@

$(OUT)/%-O2: $(SOURCE)/%.c
	$(CC) $(FLAGS) -g -O2 -fomit-frame-pointer -no-pie $< -o $@

$(OUT)/%-stripped: $(OUT)/%
	objcopy --strip-all $< $@

$(OUT)/%-split: $(OUT)/%
	objcopy --only-keep-debug --compress-debug-sections $< $@.debug
	objcopy --strip-all --add-gnu-debuglink=$@.debug $< $@

$(OUT)/%-linked: $(SOURCE)/%.c
	$(CC) $(FLAGS) -g $< -o $@ -L$(LIB_DIR) -Wl,-rpath,$(LIB_DIR) -lrsync

$(OUT)/%-archive: $(SOURCE)/%.c $(LIB_DIR)/librsync.a
	$(CC) $(FLAGS) -g $< $(LIB_DIR)/librsync.a -Wl,--gc-sections -o $@

$(OUT)/%-asan: $(SOURCE)/%.c
	$(CC) $(FLAGS) -g -fsanitize=address $< -o $@

$(OUT)/%-static: $(SOURCE)/%.c
	$(CC) $(FLAGS) -static $< -o $@

$(OUT)/%.so: $(SOURCE)/%.c
	$(CC) $(FLAGS) -g -DPLUGIN -shared -fPIC $< -o $@

$(OUT)/ledger-O%: $(SOURCE)/ledger.cpp
	$(CXX) -std=gnu++17 $(FLAGS) -g -O$* $< -o $@

$(OUT)/futures: $(SOURCE)/futures.cpp
	$(CXX) -std=gnu++20 $(FLAGS) -g $< -o $@ -l:libglib-2.0.so.0

$(OUT)/%: $(SOURCE)/%.rs
	MAKEFLAGS= rustc --edition 2024 -g $< -o $@
