PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest

.PHONY: demo test test-slow test-lowest lint bench clean

$(VENV)/.installed: pyproject.toml constraints.txt
	@echo "Installing mslt into $(VENV), once. This takes a minute or two."
	@$(PYTHON) -m venv $(VENV)
	@$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	@touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

# Without the linters, one of which needs a later rich than users do.
$(LOWEST)/.installed: pyproject.toml constraints.txt .ci/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest.py >$(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt \
	    --editable ".[test]"
	touch $@

# The black-white gap in years without limitation, and the share that schooling and income explain.
ASK := demo/nmes.mslt --contrast label=white --versus label=black --adjusted label=adjusted \
    --only state=healthy
# Notes go to the report, and are shown here only if a command fails.
QUIET := 2>demo/notes.txt || { cat demo/notes.txt; exit 1; }
demo: $(VENV)/.installed
	@$(BIN)/mslt example --copy demo >/dev/null
	@$(BIN)/mslt cross-section demo/nmes1988.csv --state adl --unhealthy limited \
	    --mortality demo/us_qx_1988_sex_race.csv \
	    --match gender=sex,afam=race --match-values afam=yes:black+no:white \
	    --formula "age + gender + afam + school + income" --by gender \
	    --profile afam=no,means=afam:no,label=white \
	    --profile afam=yes,means=afam:yes,label=black \
	    --profile afam=yes,means=afam:no,label=adjusted \
	    --seed 1 --out demo/nmes.mslt >/dev/null $(QUIET)
	@printf 'Years without limitation at age 66, United States, 1988: white minus black, and the\n'
	@printf 'share of that gap which schooling and income explain (95%% credible intervals).\n\n'
	@$(BIN)/mslt show $(ASK) --format wide $(QUIET)
	@$(BIN)/mslt show $(ASK) --out demo/report.html \
	    --title "Years without limitation at age 66, United States, 1988" $(QUIET)
	@printf '\nThe report is %s\n' "$(CURDIR)/demo/report.html"

# Each process of the tests has a core; threads of OpenBLAS's own would only compete. Without
# cached bytecode, each process that a test starts would compile mslt anew.
PYTEST = OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
    $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal
test: $(VENV)/.installed-dev
	$(PYTEST)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

test-lowest: BIN := $(LOWEST)/bin
test-lowest: $(LOWEST)/.installed
	$(PYTEST)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Users have bytecode. Compiling it in every run would add the same time to both sides of a ratio.
bench: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q src
	$(BIN)/python benchmarks/run.py $(ONLY)

clean:
	rm -rf $(VENV) $(LOWEST) build dist demo
