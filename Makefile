PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo test lint typecheck package-test scores install

demo: $(READY)
	$(BIN)/python scripts/train_ppo.py

test: $(READY)
	$(BIN)/python tests/compile_kernels.py
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the editable install, so it reads a staged copy of the package.
typecheck: $(READY)
	rm -rf build/staged
	$(BIN)/python -c 'import setuptools; setuptools.setup()' -q build_py --build-lib build/staged
	cd build/staged && $(abspath $(BIN))/mypy --config-file ../../setup.cfg --cache-dir ../../.mypy_cache -p risdfrc

package-test: $(READY)
	PYTHON=$(abspath $(BIN))/python bash tests/package_test.sh

scores: $(READY)
	$(BIN)/python -m risdfrc.study.update_scores

install: $(READY)

$(READY): setup.cfg pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[dev]'
	touch $@
