# Every target first builds what it needs in $(VENV). Pass options with ARGS="...".
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)-oldest
PIP = $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# One thread in each process, so that they do not compete for two cores. Many tests start a Python of
# their own, which takes over twice as long if no bytecode may be kept.
PYTEST = PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2
STUDIES := benchmark paper tasks ablations rates calibration intervals exports plants speed control-suite offline curves discrete

.PHONY: demo test test-quick test-oldest test-system lint docs pictures $(STUDIES)

demo: $(VENV)/.package
	$(BIN)/octrl demo $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) --dist loadfile $(ARGS)

# Those that take a second or two at most.
test-quick: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m "not slow" $(ARGS)

# The same tests on the lower bounds of pyproject.toml, in a venv of their own.
test-oldest: $(OLDEST)/.bounds
	$(PYTEST) --dist loadfile $(ARGS)

# These need the system packages that .ci/run installs.
test-system: $(VENV)/.dev
	$(PYTEST) tests/system $(ARGS)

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
offline curves speed: $(VENV)/.offline
discrete: $(VENV)/.discrete
$(STUDIES): $(VENV)/.dev
	$(BIN)/python -m evaluation.$(subst -,_,$@) $(ARGS)
	@$(BIN)/python -m evaluation.summary

# Stops unless the Python $(1) is from 3.11 to 3.$(2). $(3) says what needs that.
require_python = @$(1) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, $(2)) \
	and "$(3), as in: make PYTHON=python3.11 VENV=.venv-3.11 $(MAKECMDGOALS)")'

$(BIN)/python:
	$(call require_python,$(PYTHON),14,The pinned packages need Python 3.11 to 3.14)
	$(PYTHON) -m venv $(VENV)

# torch goes first and alone, so that nothing else can pull in another build of it.
$(VENV)/.pinned: requirements.txt | $(BIN)/python
	@echo "Installing the pinned packages into $(VENV); this takes a few minutes, once."
	$(PIP) $$(grep "^torch==" requirements.txt)
	$(PIP) --requirement requirements.txt
	@touch $@

$(VENV)/.package: pyproject.toml | $(VENV)/.pinned
	$(PIP) --no-deps --editable .
	@touch $@

$(VENV)/.dev: requirements-dev.txt | $(VENV)/.package
	$(PIP) --requirement requirements-dev.txt
	@touch $@

$(VENV)/.docs $(VENV)/.plants $(VENV)/.discrete: $(VENV)/.%: requirements-%.txt | $(VENV)/.dev
	$(PIP) --requirement $<
	@touch $@

$(VENV)/.control-suite: requirements-control-suite.txt | $(VENV)/.package
	$(call require_python,$(BIN)/python,12,dm_control needs labmaze and so Python 3.11 or 3.12)
	$(PIP) --requirement $<
	@touch $@

$(VENV)/.offline: requirements-offline.txt | $(VENV)/.control-suite
	$(PIP) --requirement $<
	@touch $@

test-oldest: BIN := $(OLDEST)/bin
$(OLDEST)/.bounds: pyproject.toml requirements.txt tests/oldest.py
	$(call require_python,$(PYTHON),11,The oldest packages need Python 3.11)
	$(PYTHON) -m venv --clear $(OLDEST)
	$(BIN)/python tests/oldest.py > $(OLDEST)/bounds.txt
	$(PIP) $$(grep "^torch==" requirements.txt)
	$(PIP) --requirement $(OLDEST)/bounds.txt --editable .
	@touch $@
