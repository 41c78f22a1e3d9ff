PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
READY := $(VENV)/.installed
LINKS := $(VENV)/source/risdfrc
OLDEST := build/oldest

.PHONY: demo test docs lint typecheck package-test oldest-test trace-test scores results install

demo: install
	$(BIN)/python scripts/train_ppo.py

test: install
	$(BIN)/python tests/compile_kernels.py
	$(BIN)/pytest -q -n 2 --dist worksteal

docs: $(VENV)/.docs-installed install
	$(BIN)/python -m sphinx -q -E --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/docs

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

typecheck: install
	$(BIN)/mypy -p risdfrc
	$(BIN)/mypy tools

package-test: install
	PYTHON=$(abspath $(BIN))/python bash tests/package_test.sh

# The tests once more, with every library but torch at its lower bound.
oldest-test:
	mkdir -p $(OLDEST)
	sed -n '/^install_requires/,/^$$/{/torch/d;s/^ *\(.*\)>=/\1==/p}' setup.cfg | cat - constraints.txt > $(OLDEST)/constraints.txt
	$(MAKE) test VENV=$(OLDEST)/venv CONSTRAINTS=$(OLDEST)/constraints.txt

# Sionna RT is large, so it gets an environment of its own. The check keeps the tests from skipping.
trace-test:
	$(PYTHON) -m venv build/trace
	build/trace/bin/python -m pip install -q -c $(CONSTRAINTS) -e '.[trace]' pytest hypothesis
	build/trace/bin/python -c 'from risdfrc.sites.tracing import check_installed; check_installed()'
	build/trace/bin/pytest -q tests/core/sites/test_tracing.py

results: scores
	$(BIN)/python tools/results_page.py

scores: install
	$(BIN)/python tools/update_scores.py

# Editors and mypy cannot follow the mapping in setup.cfg, but they follow these links to the same files.
install: $(READY)
	@mkdir -p $(LINKS) && find -L $(LINKS) -maxdepth 1 -type l -exec rm {} +
	@for part in $(filter-out %/__pycache__,$(wildcard core/*)) optimal envs baselines agents study scripts; do \
		test -e "$(LINKS)/$${part#core/}" || ln -s "$(CURDIR)/$$part" $(LINKS); done

$(READY): setup.cfg pyproject.toml $(CONSTRAINTS)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -c $(CONSTRAINTS) -e '.[dev]'
	echo "$(abspath $(VENV))/source" > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/risdfrc-source.pth"
	touch $@

$(VENV)/.docs-installed: $(READY)
	$(BIN)/python -m pip install -q -c $(CONSTRAINTS) -e '.[docs]'
	touch $@
