# Each target installs what it lacks, and builds the package into out/library.

LIBRARY := $(CURDIR)/out/library
LIBRARIES := $(LIBRARY)$(if $(R_LIBS),:$(R_LIBS))
RUN := R_LIBS="$(LIBRARIES)" Rscript
C_SOURCES := $(wildcard src/*.c src/*/*.c src/*/*/*.c)
C_FILES := $(C_SOURCES) $(wildcard src/*/*.h src/*/*/*.h tools/*.c)
R_HEADERS = $(patsubst -I%,-isystem %,$(shell R CMD config --cppflags))
STRICT := -std=c11 -O2 -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Wstrict-prototypes \
  -Wmissing-prototypes -Werror

.PHONY: demo test databases package check sanitize sanitize-quick lint strict platforms format document bench validate clean

demo: package
	@Rscript tools/install.R demo
	@$(RUN) tools/demo.R

# ONLY=pattern picks test files, benchmark cases or studies.
test: package
	@Rscript tools/install.R test
	@$(RUN) tools/test.R $(ONLY)

# Against real servers on loopback, and with CRAN's newest DBI, future and survey.
databases: package
	@Rscript tools/install.R databases
	@R_LIBS="$(CURDIR)/out/newest:$(LIBRARIES)" Rscript tools/test-databases.R

package:
	@Rscript tools/install.R run
	@mkdir -p "$(LIBRARY)"
	@echo "Building saekit"
	@MAKEFLAGS=-j2 R CMD INSTALL --library="$(LIBRARY)" . > out/install.log 2>&1 || \
	  { cat out/install.log; exit 1; }

check: package
	@Rscript tools/install.R check
	MAKEFLAGS=-j2 Rscript tools/check.R
	MAKEFLAGS=-j2 Rscript tools/check-install.R

# The tests under ASan and UBSan, and without OpenMP; then a short set under valgrind and gctorture.
sanitize:
	@Rscript tools/install.R sanitize
	Rscript tools/sanitize.R address serial valgrind gctorture

sanitize-quick:
	@Rscript tools/install.R sanitize
	Rscript tools/sanitize.R quick serial

lint: package
	@Rscript tools/install.R check
	Rscript tools/rooms.R
	$(RUN) tools/lint.R
	@clang-format --dry-run --Werror $(C_FILES)
	@echo $(filter %.c,$(C_FILES)) | xargs -n 4 -P 2 sh -c 'clang-tidy --quiet "$$@" -- -std=c11 $(R_HEADERS)' sh

# Warnings as errors: with OpenMP, and then as on a platform with neither it nor x86 intrinsics.
strict:
	@for flag in -fopenmp -DSAE_NO_INTRINSICS; do for file in $(C_SOURCES); do \
	  $(CC) $(STRICT) $$flag $(R_HEADERS) -c $$file -o /dev/null || exit 1; done; done

platforms:
	@Rscript tools/install.R platforms
	tools/platforms.sh

format:
	clang-format -i $(C_FILES)

document: package
	@Rscript tools/install.R check
	Rscript -e 'roxygen2::roxygenise(load_code = function(path) pkgload::load_all(path, compile = FALSE, helpers = FALSE)$$env)'

bench: package
	@Rscript tools/install.R peers
	@$(RUN) bench/run.R $(ONLY)

validate: package
	@Rscript tools/install.R peers
	@for study in validation/*$(ONLY)*.R; do echo "== $$study"; $(RUN) $$study || exit 1; done

clean:
	rm -rf out src/*.o src/*/*.o src/*/*/*.o src/*.so
