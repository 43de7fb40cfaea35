PYTHON ?= python3
BIN = .venv/bin
DEMO = datasets/mixed-point-particles

.PHONY: demo test lint benchmark

demo: .venv/.has-mcident
	mkdir -p out
	$(BIN)/mcident fit $(DEMO)/experiment.toml $(DEMO)/data.csv --plot out/demo.png
	@echo "The particles were simulated with:"
	@sed -n '/^\[channel\]/,/^amount/p' $(DEMO)/truth.toml | grep -E '^(D|v0|r|phi|z) '

test: .venv/.has-dev
	$(BIN)/pytest -n 2

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/.has-benchmarks
	$(BIN)/python benchmarks/speed.py

.venv/.has-%: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.$(if $(filter-out mcident,$*),[$*])'
	touch $@
