# Other people's programs, unchanged, on the library.
#   PROGRAMS='pigz java'             picks some
#   WRAP='build/bin/syncscope run --'  runs each under that command
#   COURSE=DIR                       holds barrier.c, thermometer.c and testaAcesso.c

.PHONY: test-programs course test-course
COURSE ?= ../shared/course
TEST_TARGETS += test-programs

# The course's programs are not ours to ship. Without them `make test` says that it left them out,
# unless COURSE was given.
ifeq ($(wildcard $(COURSE))$(origin COURSE),file)
UNAVAILABLE_TESTS += course
else
TEST_TARGETS += course
endif

test-programs: $(LIB)
	@WRAP='$(WRAP)' c-tests/suites/programs/run.sh $(LIB) $(PROGRAMS)

course: $(LIB)
	@c-tests/suites/programs/course.sh $(LIB) '$(COURSE)'

test-course: course
