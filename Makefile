# Every target first builds what it needs in $(VENV). Pass options with ARGS="...".
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
STUDIES := benchmark paper tasks ablations rates calibration intervals exports plants speed control-suite

.PHONY: demo test test-system lint docs pictures $(STUDIES)

demo: $(VENV)/.package
	$(BIN)/octrl demo $(ARGS)

# One thread in each process, so that they do not compete for two cores.
test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

# These need the system packages that .ci/run installs.
test-system: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 tests/system $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Writes site/. To search it in a browser: make docs ARGS=serve
docs: $(VENV)/.docs
	$(BIN)/mkdocs $(or $(ARGS),build)

pictures: $(VENV)/.dev
	$(BIN)/python -m evaluation.pictures

plants speed: $(VENV)/.plants
control-suite: $(VENV)/.control-suite
$(STUDIES): $(VENV)/.dev
	$(BIN)/python -m evaluation.$(subst -,_,$@) $(ARGS)
	@$(BIN)/python -m evaluation.summary

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or newer is needed: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

# torch goes first and alone, so that nothing else can pull in another build of it.
$(VENV)/.pinned: requirements.txt | $(BIN)/python
	@echo "Installing the pinned packages into $(VENV); this takes a few minutes, once."
	$(PIP) $$(grep "^torch==" requirements.txt)
	$(PIP) --requirement requirements.txt
	@touch $@

$(VENV)/.package: | $(VENV)/.pinned
	$(PIP) --no-deps --editable .
	@touch $@

$(VENV)/.dev: requirements-dev.txt | $(VENV)/.package
	$(PIP) --requirement requirements-dev.txt
	@touch $@

$(VENV)/.docs $(VENV)/.plants $(VENV)/.control-suite: $(VENV)/.%: requirements-%.txt | $(VENV)/.dev
	$(PIP) --requirement $<
	@touch $@
