PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest

.PHONY: demo test test-slow test-lowest lint bench clean

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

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
GAP := demo/nmes.mslt --contrast label=white --versus label=black
HEADLINE := 2>/dev/null | grep -E '^gender| all +healthy'
demo: $(VENV)/.installed
	$(BIN)/mslt example --copy demo >/dev/null
	$(BIN)/mslt cross-section demo/nmes1988.csv --state adl --unhealthy limited \
	    --mortality demo/us_qx_1988_sex_race.csv \
	    --match gender=sex,afam=race --match-values afam=yes:black+no:white \
	    --formula "age + gender + afam + school + income" --by gender \
	    --profile afam=no,means=afam:no,label=white \
	    --profile afam=yes,means=afam:yes,label=black \
	    --profile afam=yes,means=afam:no,label=adjusted \
	    --seed 1 --out demo/nmes.mslt >/dev/null
	@printf '\nYears without limitation at 66, white minus black:\n'
	@$(BIN)/mslt show $(GAP) $(HEADLINE)
	@printf '\nThe share of that gap which education and income explain:\n'
	@$(BIN)/mslt show $(GAP) --adjusted label=adjusted $(HEADLINE)
	@$(BIN)/mslt show $(GAP) --adjusted label=adjusted --out demo/report.html \
	    --title "Years without limitation at 66, United States, 1988" 2>demo/notes.txt \
	    || { cat demo/notes.txt; exit 1; }
	@printf '\nThe report, with every note, is %s\n' "$(CURDIR)/demo/report.html"

# Each process of the tests has a core; threads of OpenBLAS's own would only compete.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal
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

bench: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/run.py $(ONLY)

clean:
	rm -rf $(VENV) $(LOWEST) build dist demo
