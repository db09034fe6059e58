# Other people's programs, unchanged, on the library.
#   PROGRAMS='pigz java'             picks some
#   WRAP='build/bin/syncscope run --'  runs each under that command
#   COURSE=DIR                       holds barrier.c, thermometer.c and testaAcesso.c

.PHONY: test-programs course test-course
TEST_TARGETS += test-course test-programs
COURSE ?= ../shared/course

test-programs: $(LIB)
	@WRAP='$(WRAP)' c-tests/programs/run.sh $(LIB) $(PROGRAMS)

course: $(LIB)
	@c-tests/programs/course.sh $(LIB) '$(COURSE)'

test-course:
	@if [ -d '$(COURSE)' ]; then $(MAKE) --no-print-directory course; \
	else echo 'skip the course programs: there is no folder $(COURSE) (set COURSE=DIR)'; fi
