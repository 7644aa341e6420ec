BIN := .venv/bin
PYTEST := $(BIN)/pytest -n 3

.PHONY: help demo test test-slow test-all lint chaos bench lock

help:
	@echo "make demo       send orders to two workers, kill one, and count the results"
	@echo "make test       run the tests, except the slow ones"
	@echo "make test-slow  run only the slow tests"
	@echo "make test-all   run every test"
	@echo "make lint       check style, types and layers"
	@echo "make chaos      run the fault-injection check (ARGS=--help for options)"
	@echo "make bench      run the benchmark (ARGS=--help for options)"
	@echo "make lock       update requirements.lock (ARGS=--upgrade for newer versions)"

demo:
	@scripts/setup demo
	$(BIN)/python examples/orders/demo.py

test:
	@scripts/setup test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow:
	@scripts/setup test
	$(PYTEST) -m slow $(ARGS)

test-all:
	@scripts/setup test
	$(PYTEST) $(ARGS)

lint:
	@scripts/setup lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

chaos:
	@scripts/setup chaos
	$(BIN)/python -m scripts.chaos $(ARGS)

bench:
	@scripts/setup bench
	$(BIN)/python -m scripts.bench $(ARGS)

lock:
	@scripts/setup lock
	$(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 \
		--all-extras --group dev --group bench \
		--no-annotate --custom-compile-command "make lock" --output-file requirements.lock $(ARGS)
