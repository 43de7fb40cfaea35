PYTHON ?= python3
BIN = .venv/bin
DEMO = datasets/mixed-point-particles

.PHONY: demo test lint docs tutorials floors benchmark

demo: .venv/.has-mcident
	mkdir -p out
	$(BIN)/mcident fit $(DEMO)/experiment.toml $(DEMO)/data.csv --plot out/demo.png
	@echo "The particles were simulated with:"
	@sed -n '/^\[channel\]/,/^amount/p' $(DEMO)/truth.toml | grep -E '^(D|v0|r|phi|z) '

test: .venv/.has-dev
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual as a site in out/site. A warning, such as a broken link, is an error.
docs: .venv/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --config-file .mkdocs.yml

# Renews the output and the pictures that the manual shows.
tutorials: .venv/.has-mcident
	$(BIN)/python docs/scripts/transcripts.py
	$(BIN)/python docs/scripts/draw_rig.py

# A fit with the oldest versions that pyproject.toml allows.
floors:
	$(PYTHON) -m venv --clear .venv-floors
	.venv-floors/bin/pip install --quiet . $$($(PYTHON) -c "import tomllib; \
	print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'])" | sed 's/>=/==/g')
	mkdir -p out
	.venv-floors/bin/mcident fit $(DEMO)/experiment.toml $(DEMO)/data.csv --report out/floors.html

benchmark: .venv/.has-benchmarks
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/jobs.py

.venv/.has-%: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.$(if $(filter-out mcident,$*),[$*])'
	touch $@
