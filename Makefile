PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench bench-loggers bench-scan bench-verify soak fuzz plot picture sweep pins

demo: $(VENV)/.demo
	$(BIN)/sunwire demo $(ARGS)

# Many tests mostly wait for a real program, so there are more workers than cores.
test: $(VENV)/.dev
	$(BIN)/pytest -n 6 --dist worksteal $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Each side runs in an environment of its own, as its users would install it.
bench: $(VENV)/.dev
	$(PYTHON) -m venv $(VENV)-sunwire && $(VENV)-sunwire/bin/pip install --quiet .
	$(PYTHON) -m venv $(VENV)-peer && $(VENV)-peer/bin/pip install --quiet modbus4mqtt==0.7.1
	$(BIN)/python -m benchmarks.speed.run $(VENV)-sunwire/bin/sunwire $(VENV)-peer/bin/modbus4mqtt $(ARGS)

bench-loggers: $(VENV)/.dev
	$(BIN)/python -m benchmarks.loggers $(ARGS)

bench-scan: $(VENV)/.dev
	$(BIN)/python -m benchmarks.scan $(ARGS)

bench-verify: $(VENV)/.dev
	$(BIN)/python -m benchmarks.verify $(ARGS)

soak: $(VENV)/.dev
	$(BIN)/python -m benchmarks.soak.run $(ARGS)

fuzz: $(VENV)/.dev
	$(BIN)/pip install --quiet atheris
	set -e; for target in frames loggers sunspec command map client; do \
		$(BIN)/python -m benchmarks.fuzz $$target -max_total_time=180 $(ARGS); done

plot: $(VENV)/.dev
	$(BIN)/pip install --quiet matplotlib
	$(BIN)/python -m benchmarks.export_limit docs/export-limit.png

picture: $(VENV)/.dev
	$(BIN)/python -m benchmarks.picture docs/status-page.png

sweep: $(VENV)/.dev
	$(BIN)/python -m benchmarks.sweep $(ARGS)

pins: $(VENV)/.dev
	$(BIN)/python -m benchmarks.pins $(ARGS)

$(VENV)/.demo: EXTRAS = demo,web
$(VENV)/.dev: EXTRAS = dev
$(VENV)/.demo $(VENV)/.dev: pyproject.toml
	@echo "Setting up $(VENV); the first time, this takes about a minute."
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$(EXTRAS)]"
	touch $@
