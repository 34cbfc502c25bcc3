PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PACKAGES := agent cli common deploy lab policy results simulator solver tables tasks testbed trial watch
# The releases whose agents, files and bundles must work with today's.
RELEASES := .venv-release/3aeca13/installed .venv-release/76fd7f3/installed

.PHONY: demo replay test test-slow test-android test-arm test-upgrade test-systemd test-kernel test-torch lint types bench-setup

demo: $(VENV)/has-demo
	$(BIN)/ecomobifog demo

# Plays one schedule of faults again, with its log: make replay SEED=17
replay: $(VENV)/has-test
	PYTHONPATH=tests/support:benchmarks $(BIN)/python -P -m simulator $(SEED) $(PLANNED)

# The end-to-end tests mostly wait on other processes, so three run at once. They start hundreds, each
# of which would compile the source again where PYTHONDONTWRITEBYTECODE is set.
test: $(VENV)/has-test
	$(BIN)/python -m compileall -q $(PACKAGES)
	$(BIN)/pytest --numprocesses 3 --dist worksteal

test-slow: $(VENV)/has-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m slow

# For another Python: make test-android PYTHON=python3.14 VENV=.venv-3.14
test-android: $(VENV)/has-test
	$(BIN)/pytest -m 'slow or not slow' tests/system/test_android.py

test-arm: $(VENV)/has-test .venv-arm64/unpacked .venv-armhf/unpacked
	$(BIN)/pytest -m arm tests/arm

test-upgrade: $(VENV)/has-test $(RELEASES)
	$(BIN)/pytest -m 'release and not systemd'

test-systemd: $(VENV)/has-test $(RELEASES)
	$(BIN)/pytest -m systemd -s

# Boots Debian's kernel in QEMU. For some tests only: make test-kernel ONLY='-k thermal'
test-kernel: $(VENV)/has-test
	tests/kernel/guest/run.sh $(BIN)/python $(ONLY)

# PyTorch is too large for the test extra. Install a CPU build into the virtual environment first.
test-torch: $(VENV)/has-test
	$(BIN)/pytest -m torch tests/tasks

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd $(VENV)/source && $(BIN)/lint-imports --no-cache --config $(CURDIR)/pyproject.toml

# mypy finds a package by its folder's name, so it is shown the source under that name.
types: $(VENV)/has-test
	mkdir -p $(VENV)/source/ecomobifog
	ln -sf $(addprefix $(CURDIR)/,__init__.py __main__.py $(PACKAGES)) $(VENV)/source/ecomobifog
	cd $(VENV)/source && $(BIN)/mypy --config-file $(CURDIR)/pyproject.toml -p ecomobifog

bench-setup: $(VENV)/has-test $(VENV)/has-bench

$(VENV)/has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

.venv-%/unpacked: tests/arm/unpack.sh
	$< $(@D) $*
	touch $@

.venv-release/%/installed:
	@git cat-file -e $* 2>/dev/null || { \
	  echo "The release's commit, $*, is not in this copy's history." >&2; \
	  echo "Use a full git clone, or complete a shallow one with: git fetch --unshallow" >&2; exit 1; }
	$(PYTHON) -m venv --clear $(@D)
	git archive --prefix=source/ $* | tar -x -C $(@D)
	$(@D)/bin/pip install --quiet '$(@D)/source[deploy,onnx,plot,web]' pytest
	touch $@
