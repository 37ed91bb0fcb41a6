PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start hundreds of interpreters. Only the modules that they use are compiled, and once.
export PYTHONDONTWRITEBYTECODE :=
LOWEST := $(VENV)/lowest

.PHONY: demo test test-internals test-bytecode test-lowest test-not-linux lint

demo: $(VENV)/.demo
	$(BIN)/shunter demo_app.main:app --reload --refresh --workers 2 $(ARGS)

test: $(VENV)/.test
	$(BIN)/pytest -n 4 $(ARGS)

# The tests of reloading, ractors and locks, which depend most on the version of Python. The slow
# files that are left out test what is the same on every version.
test-internals: $(VENV)/.test
	$(BIN)/pytest -n 4 $(ARGS) tests/reloader tests/ractor_core tests/interlock tests/executor \
		tests/shunter/checkpoints tests/shunter/locks tests/shunter/app/test_loop.py \
		tests/shunter/development/test_interpreters.py tests/shunter/reloading/test_keep_state.py \
		--ignore tests/shunter/checkpoints/test_equals_cold_start.py \
		--ignore tests/shunter/checkpoints/test_random_projects.py \
		--ignore tests/shunter/checkpoints/test_fast.py \
		--ignore tests/shunter/checkpoints/test_slow_imports.py \
		--ignore tests/ractor_core/test_examples.py --ignore tests/ractor_core/test_stress.py \
		--ignore-glob 'tests/shunter/locks/test_debug_locks*.py'

# The part of those that depends on bytecode, frames and the private names in each _cpython.py.
test-bytecode: $(VENV)/.test
	$(BIN)/pytest -n 4 $(ARGS) tests/reloader tests/ractor_core/messages tests/ractor_core/processes \
		$(addprefix tests/shunter/,locks/frames locks/waits development/test_interpreters.py \
			checkpoints/test_forking.py checkpoints/test_threads_and_loops.py)

# A smoke suite, on the oldest versions of the dependencies that pyproject.toml allows.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -n 2 --dist loadfile $(ARGS) \
		tests/shunter/like_uvicorn/test_any_uvicorn.py tests/shunter/like_uvicorn/test_same_as_uvicorn.py

# Ractors, reloading, checkpoints, production and Django, under the known rules of macOS.
test-not-linux: $(VENV)/.test
	NOT_LINUX=1 $(BIN)/pytest -n 4 $(ARGS) tests/ractor_core \
		$(addprefix tests/shunter/,checkpoints/test_resuming.py checkpoints/test_sharing.py \
			development/test_traffic.py production/test_restart.py integrations/django/test_runserver.py) \
		-k "not (ractor_core and (examples or stress or nothing_grows or thousands))"

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(LOWEST)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m venv --without-pip $(LOWEST)
	$(BIN)/pip --python $(LOWEST) install --quiet --no-compile --editable '.[lowest]'
	touch $@

# One stamp file for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@
