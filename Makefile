PYTHON ?= python3
BIN := .venv/bin
DEMO_EXTRAS := cpu,train
# PyPI's torch is built for CUDA 13, so the plan builder beside it must be too.
EXTRAS := $(DEMO_EXTRAS),tensorrt-rtx-cu13,parquet,opcua,modbus,notify,fleet,dev
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable
INSTALL_INPUTS := $(wildcard pyproject.toml constraints.txt)

.PHONY: install demo test lint

install: .venv/installed

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed-demo: $(INSTALL_INPUTS) | $(BIN)/pip
	$(INSTALL) ".[$(DEMO_EXTRAS)]"
	touch $@

.venv/installed: $(INSTALL_INPUTS) | $(BIN)/pip
	$(INSTALL) ".[$(EXTRAS)]"
	touch $@ .venv/installed-demo

demo: .venv/installed-demo
	$(BIN)/edgets demo

# Many tests start a process, which would compile edgets afresh if no bytecode were kept.
test: install
	OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
