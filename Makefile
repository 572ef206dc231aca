PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

# Notebooks run in their own folders, so the data's path must be absolute. It may hold spaces,
# at which make's abspath would split it.
ifdef VTN_DATA
override VTN_DATA := $(if $(filter /%,$(firstword $(VTN_DATA))),,$(CURDIR)/)$(VTN_DATA)
export VTN_DATA
endif

MIN_PYTHON := $(shell sed -n 's/^min_python *= *//p' settings.ini)
IS_RECENT := -c 'import sys; sys.exit(sys.version_info < tuple(map(int, "$(MIN_PYTHON)".split("."))))'

RUNTIME := .venv/runtime
READY := .venv/ready
JAX_READY := .venv-jax/ready
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
STORE := VTN_FULL=1 TQDM_DISABLE=1 $(BIN)/jupyter nbconvert --to notebook --execute --inplace \
	--ExecutePreprocessor.record_timing=False --CoalesceStreamsPreprocessor.enabled=True
NOTEBOOKS = $(sort $(wildcard nbs/*.ipynb nbs/*/*.ipynb nbs/*/*/*.ipynb nbs/*/*/*/*.ipynb))

.PHONY: help demo test lint docs package export check-export lab notebooks experiments bench field picture

help: ## list these targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 14

# A sound .venv is kept. One that has too old a Python, or no pip, is made anew.
$(RUNTIME): settings.ini
	@if ! { $(BIN)/python $(IS_RECENT) && $(BIN)/python -m pip --version; } >/dev/null 2>&1; then \
		$(PYTHON) $(IS_RECENT) || { \
			echo "$(PYTHON) is not Python $(MIN_PYTHON) or later: name one, as in make PYTHON=python$(MIN_PYTHON) $(MAKECMDGOALS)" >&2; \
			exit 1; }; \
		$(PYTHON) -m venv --clear .venv; \
	fi
	$(INSTALL) .
	touch $@

$(READY): $(RUNTIME) constraints.txt
	$(INSTALL) ".[dev]"
	touch $@

# jax-sysid, a rival in the speed benchmark, pins an old JAX and SciPy, so it stays out of .venv.
$(JAX_READY):
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet "jax-sysid==1.1.*"
	touch $@

demo: $(RUNTIME) ## identify a simulated system and plot the result
	$(BIN)/vtn demo

test: check-export lint docs ## check the export, lint, build the site, run the notebooks and the tests
	$(BIN)/pytest --numprocesses 2 --dist worksteal

lint: $(READY) ## ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY) ## build the site in _site/ from the stored outputs
	rm -rf _site build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs \
		--doctree-dir build/site/doctrees nbs build/site/html
	mv build/site/html _site

package: $(READY) ## build the sdist and the wheel in dist/, and try the wheel in a clean environment
	rm -rf dist
	$(BIN)/python -m build --quiet
	.ci/try-install dist/*.whl

export: $(READY) ## write vtn_nb/ from the notebooks
	$(BIN)/nbdev-export
	rm -f vtn_nb/_modidx.py

check-export: $(READY) ## fail if vtn_nb/ differs from what the notebooks export
	@copy=$$(mktemp -d) && trap 'rm -rf "$$copy"' EXIT && cp -R nbs pyproject.toml "$$copy" && \
	(cd "$$copy" && "$(CURDIR)/$(BIN)/nbdev-export") && \
	diff -ru -x __init__.py -x __pycache__ -x _modidx.py -x py.typed vtn_nb "$$copy/vtn_nb" || \
	{ echo "vtn_nb/ is not current: run make export"; exit 1; }

lab: $(READY) ## open the notebooks in JupyterLab
	$(BIN)/jupyter lab nbs

notebooks: export picture ## rerun every notebook at full size and store its outputs
	$(STORE) $(NOTEBOOKS)

experiments: export ## the same for the experiments alone
	$(STORE) $(filter nbs/experiments/%,$(NOTEBOOKS))

bench: export $(if $(VTN_JAX_ENV),,$(JAX_READY)) ## the same for the speed benchmark alone, with jax-sysid as a peer
	$(STORE) $(wildcard nbs/experiments/*speed.ipynb)

field: export ## score identify on thirty measured systems; resumes where it stopped
	$(BIN)/python nbs/experiments/field.py $(FIELD)

picture: export ## remake the README's picture
	$(BIN)/vtn demo
	mv vtn_demo.png docs/demo.png
