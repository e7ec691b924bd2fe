# Each target first brings .venv up to date. Only the Python of .python-version has to be installed.
ifeq ($(OS),Windows_NT)
BIN := .venv/Scripts
else
BIN := .venv/bin
endif
INSTALL := @sh scripts/create-environment

# The tests start Python many times, so they need its bytecode cache.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: study test test-quick lab docs lint benchmark

study:
	$(INSTALL)
	"$(BIN)/python" -m toolkit.cli paper

test:
	$(INSTALL) docs test
	"$(BIN)/python" -m pytest -n auto

test-quick:
	$(INSTALL) docs test
	"$(BIN)/python" -m pytest -n auto -m "not slow and not browser"

lab:
	$(INSTALL)
	"$(BIN)/python" -m jupyterlab --allow-root --LabApp.default_url=/lab/tree/notebooks/start_here.ipynb

docs:
	$(INSTALL) docs
	"$(BIN)/python" -m docs._site

lint:
	$(INSTALL) docs test
	"$(BIN)/python" -m ruff check
	"$(BIN)/python" -m ruff format --check
	"$(BIN)/python" -m mypy
	"$(BIN)/lint-imports"

benchmark:
	$(INSTALL) docs test bench
	"$(BIN)/python" -m benchmarks $(TOPICS)
