# Each target does all the set-up that it needs.
PYTHON ?= python3
export PYTHON
WORKERS ?= 3
MARKS := not thorough
VENV := .venv
BIN := $(VENV)/bin
ENVIRONMENT := $(VENV)/.installed-$(or $(ROS_DISTRO),without-ros)

.PHONY: setup demo replay test test-all lint test-packages bench

setup: $(VENV)/.compiled $(VENV)/.bytecode

demo: setup
	$(BIN)/planeslam demo

# make replay INPUT=recording OUT=folder [ARGS="--method imu-planes"]
replay: setup
	@$(BIN)/python -m planeslam_ros.nodes.bringup.replay "$$INPUT" $${OUT:+--out "$$OUT"} $(ARGS)

# Those that come before pytest do not depend on each other, so they share the cores.
test: $(VENV)/.tools
	@$(MAKE) --no-print-directory --jobs 4 setup lint test-packages
	$(BIN)/python -m pytest --numprocesses $(WORKERS) --dist loadfile --no-loadscope-reorder -m "$(MARKS)" $(ARGS)

test-all:
	@$(MAKE) --no-print-directory test MARKS=

test-packages:
	@tools/system_packages.sh tests

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: setup $(VENV)/.tools
	$(BIN)/python -m benchmarks $(ARGS)

$(ENVIRONMENT): setup.py tools/environment.sh
	@tools/environment.sh $(VENV)
	@touch $@

$(VENV)/.tools: $(ENVIRONMENT)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[test,lint]" \
		"numpy==$$($(BIN)/python -c 'import numpy; print(numpy.__version__)')"
	@touch $@

$(VENV)/.compiled: $(ENVIRONMENT) $(shell find planeslam_ros -name '*.py')
	@echo "Compiling the kernels"
	@$(BIN)/python -m compileall -q planeslam_ros
	@$(BIN)/python -m planeslam_ros.warmup
	@touch $@

# Python would else compile each library at every start, where it may not write bytecode. Some ship files that do not compile.
$(VENV)/.bytecode: $(ENVIRONMENT)
	@$(BIN)/python -m compileall -qq -x '/tests?/' $(VENV)/lib || true
	@touch $@
