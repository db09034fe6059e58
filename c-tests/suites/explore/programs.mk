# Builds the suite's programs into OUT: each of bugs/ as it is, and mended as NAME-fixed.
# FLAGS are for the C and C++ compilers, and LIB_DIR has the library.

SOURCE := $(dir $(lastword $(MAKEFILE_LIST)))
FLAGS ?= -g
ALL_FLAGS := $(FLAGS) -Wall -Wextra -Werror -Wno-unused-variable -pipe -pthread
names = $(basename $(notdir $(wildcard $(SOURCE)$(1)/*)))
BUGS := $(call names,bugs)
VPATH := $(addprefix $(SOURCE),bugs correct programs)

.PHONY: all extras
.DELETE_ON_ERROR:
all: $(addprefix $(OUT)/,$(BUGS) $(BUGS:=-fixed) $(call names,correct))
extras: $(addprefix $(OUT)/,hello late_race spurious odd libearly.so optimised stripped static linked toolkit)

$(shell mkdir -p $(OUT))

define rules
$(OUT)/%$(1): %.c $(SOURCE)common.h
	$(CC) $(ALL_FLAGS) -DFIXED=$(2) -o $$@ $$<
$(OUT)/%$(1): %.cpp $(SOURCE)common.h
	$(CXX) -std=c++20 $(ALL_FLAGS) -DFIXED=$(2) -o $$@ $$<
$(OUT)/%$(1): %.rs
	MAKEFLAGS= rustc --edition 2024 $(filter -g,$(FLAGS)) $(if $(filter -O2,$(FLAGS)),-O) $(if $(1),--cfg fixed) -o $$@ $$<
endef
$(eval $(call rules,-fixed,1))
$(eval $(call rules,,0))

$(OUT)/libearly.so: early.c
	$(CC) $(ALL_FLAGS) -shared -fPIC -o $@ $<
$(OUT)/optimised: lost_update.c
	$(CC) $(ALL_FLAGS) -DFIXED=0 -O2 -fno-plt -o $@ $<
$(OUT)/stripped: lost_update.c
	$(CC) $(ALL_FLAGS) -DFIXED=0 -O2 -fno-pie -no-pie -s -o $@ $<
$(OUT)/static: hello.c
	$(CC) $(ALL_FLAGS) -static -o $@ $<
$(OUT)/linked: stolen_wakeup.c
	$(CC) $(ALL_FLAGS) -DFIXED=0 -o $@ $< -L$(LIB_DIR) -Wl,-rpath,$(LIB_DIR) -lrsync
$(OUT)/toolkit: toolkit.c
	$(CC) $(ALL_FLAGS) -Iinclude -o $@ $< -L$(LIB_DIR) -Wl,-rpath,$(LIB_DIR) -lrsync
