PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test docs test-gpu benchmark

demo: .venv/.installed
	$(BIN)/python experiments/paper.py

test: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@# The tests start many processes, which should not each compile the sources.
	$(BIN)/python -m compileall -q torchsdn
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

docs: .venv/.installed-docs
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build
	@echo "Open site/index.html"

test-gpu: .venv/.installed-test
	$(BIN)/python -c "import sys, torch; sys.exit(None if torch.cuda.is_available() else 'torch finds no CUDA device')"
	$(BIN)/pytest -k cuda
	$(BIN)/python experiments/device_speed.py --device cuda
	$(BIN)/python experiments/optimizer_cost.py --device cuda

benchmark: .venv/.installed-test
	$(BIN)/python experiments/benchmark.py
	$(BIN)/python experiments/optimizer_cost.py
	$(BIN)/python experiments/rollout_memory.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -c constraints.txt -e ".[files]"
	touch $@

.venv/.installed-test: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -c constraints.txt -e ".[test]"
	touch $@ .venv/.installed

.venv/.installed-docs: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -c constraints.txt -e ".[docs]"
	touch $@
