# Each target sets up all that it needs, inside this folder.
PYTHON ?= python3
VENV ?= .venv
MATERIAL ?= si
RELEASE ?= e2216b1
BIN := $(abspath $(VENV))/bin
WORKERS ?= 3
# tests/conftest.py puts the slowest files first.
PYTEST := "$(BIN)/pytest" --numprocesses $(WORKERS) --dist loadfile --no-loadscope-reorder
export PATH := $(BIN):$(PATH)
# Without bytecode, each of the tests' processes would compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo paper test test-long test-all lint test-wheel test-services test-pyscf test-floors benchmark docs site

$(VENV)/installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	"$(BIN)/python" -m pip install --quiet --upgrade pip
	"$(BIN)/python" -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	"$(BIN)/python" -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(VENV)/installed
	bash examples/launch.sh silicon bands examples/Si.cif --protocol fast

paper: $(VENV)/installed
	bash examples/launch.sh $(MATERIAL) bands examples/paper/$(MATERIAL).toml

test: $(VENV)/installed-dev
	$(PYTEST) -m "not long"

test-long: $(VENV)/installed-dev
	$(PYTEST) -m long

test-all: $(VENV)/installed-dev
	$(PYTEST)

lint: $(VENV)/installed-dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

test-wheel: $(VENV)/installed-dev
	bash tools/check_installation.sh

test-services: $(VENV)/installed-dev
	tests/services/run "$(BIN)/pytest" tests/services

test-pyscf:
	$(PYTHON) -m venv .venv-pyscf
	.venv-pyscf/bin/python -m pip install --quiet --editable ".[pyscf]" pytest hypothesis
	.venv-pyscf/bin/pytest tests/with_aiida_pyscf "tests/kernel/test_reference_values.py::test_energy_and_gap[diamond]"

test-floors: $(VENV)/installed
	$(PYTHON) -m venv .venv-floors
	.venv-floors/bin/python -m pip install --quiet --editable . pytest pytest-xdist hypothesis mpich \
		$$("$(BIN)/python" tools/lowest_versions.py)
	.venv-floors/bin/pytest -m "not long" tests/kernel/test_structure_files.py tests/kernel/test_python_api.py \
		tests/kernel/test_mpi.py::test_the_whole_run_works_under_mpiexec_and_shares_its_exit_code \
		tests/plugin/test_sharing.py tests/project/test_formats.py

.venv-release/installed:
	$(PYTHON) -m venv .venv-release
	.venv-release/bin/python -m pip install --quiet "git+file://$(CURDIR)@$(RELEASE)"
	touch $@

benchmark: $(VENV)/installed-dev .venv-release/installed
	AIIDA_PATH="$(abspath $(VENV))" "$(BIN)/python" benchmarks/run.py $(PARTS)

docs: $(VENV)/installed-dev
	AIIDA_PATH="$(abspath $(VENV))" "$(BIN)/python" tools/write_reference.py

site: $(VENV)/installed-dev
	"$(BIN)/mkdocs" build --quiet
