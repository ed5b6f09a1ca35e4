PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: example paper test slow lint docs packages batch

example: $(INSTALLED)
	$(BIN)/massfit run --settings example_analysis/settings.toml -o example_analysis/output

paper: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[benchmarks]"
	$(BIN)/python benchmarks/paper.py

test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

slow: $(INSTALLED)
	$(BIN)/pytest -n 2 -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(INSTALLED)
	$(BIN)/python .ci/references.py --check
	$(BIN)/mkdocs build --strict --quiet
	$(BIN)/python .ci/doc_examples.py

packages: $(INSTALLED)
	bash .ci/packages

batch: $(INSTALLED)
	bash .ci/batch

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[dev]"
	touch $@
