PYTHON ?= python3
BIN := .venv/bin
INSTALLER := setup.cfg $(wildcard scripts/*.sh) scripts/launchers.py
# A route that is asked for has its own stamp, so that it is not passed over.
READY := .venv/ready$(addprefix -,$(DPLAST_STACK))

export OMP_NUM_THREADS ?= 1
unexport PYTHONDONTWRITEBYTECODE
ifeq ($(shell id -u),0)
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
endif

on_two_ranks = $(BIN)/mpiexec --oversubscribe --timeout 900 -n 1 $(BIN)/python -m pytest $(1) --color=no : \
	-n 1 $(BIN)/python -m pytest $(1) -qq --color=no --disable-warnings

.PHONY: demo docs gallery setup study bench test test-long verification validation lint

demo: $(READY)-to-run
	$(BIN)/python demos/plate_hole.py

docs: setup
	$(BIN)/mkdocs build

gallery: setup
	$(BIN)/python scripts/gallery.py

setup: $(READY)

$(READY): $(INSTALLER)
	PYTHON="$(PYTHON)" bash scripts/setup.sh
	touch $@ $@-to-run

$(READY)-to-run: $(INSTALLER)
	PYTHON="$(PYTHON)" bash scripts/setup.sh --no-dev
	touch $@

study: setup
	$(BIN)/dplast study --out results/study

bench: setup
	bash benchmarks/install.sh
	$(BIN)/python benchmarks/run.py $(ONLY)

test: setup
	$(BIN)/python -m pytest -n 2 --dist loadfile
	$(call on_two_ranks)

test-long: setup
	$(BIN)/python -m pytest -n 2 -m 'parallel[match] and long'
	$(call on_two_ranks,-m 'parallel[match] and long')

verification: setup
	$(BIN)/python -m pytest -q -s -m 'parallel[match]' $(addprefix tests/test_,$(addsuffix .py,plate material mechanics transport transient \
		accuracy loads drift conservative abaqus tables solvers temperature layers reactions finite fracture steps functions \
		fit fit_simulations traps refine converge heat species creep eigenstrain j_integral)) \
		2>&1 | grep -E '^measured|passed|failed'

validation: setup
	$(BIN)/python scripts/validation.py "$(DATA)"

lint: setup
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	@# Uses of private names that are marked as unavoidable: at most ten.
	test $$($(BIN)/ruff check . --select SLF001 --ignore-noqa --output-format concise | grep -c SLF001) -le 10
