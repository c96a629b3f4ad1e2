PYTHON ?= python3
PYTHON312 ?= python3.12
VENV ?= .venv
VENV_LOWEST ?= build/venv-lowest
VENV_312 ?= build/venv-312
QGIS_ENV ?= build/qgis
CONDA ?= micromamba
PLUGIN := build/dlss_dask_qgis.zip
KUBERNETES_TOOLS ?= build/kubernetes
BIN := $(VENV)/bin
QUICK := -m pytest -n 2 --dist worksteal -m "not slow"

# The tests start hundreds of processes, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-lowest test-py312 test-qgis test-kubernetes qgis-plugin lint clean

demo: $(VENV)/demo.installed
	$(BIN)/dlss-dask demo

test: $(VENV)/dev.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-quick: $(VENV)/dev.installed
	$(BIN)/python $(QUICK)

test-lowest: $(VENV_LOWEST)/lowest.installed
	$(VENV_LOWEST)/bin/python $(QUICK)

test-py312:
	@$(PYTHON312) -c 'import sys; sys.exit(sys.version_info[:2] != (3, 12))' || \
		{ echo "Python 3.12 is needed. Name it: make test-py312 PYTHON312=..."; exit 1; }
	$(MAKE) test-quick PYTHON=$(PYTHON312) VENV=$(VENV_312)

# The checks run in QGIS's own Python, and install the plug-in from its ZIP.
test-qgis: $(VENV)/dev.installed $(QGIS_ENV)/bin/pytest qgis-plugin
	$(CONDA) run --prefix $(abspath $(QGIS_ENV)) $(abspath $(QGIS_ENV))/bin/python -m pytest \
		-c tests/qgis/pytest.ini tests/qgis --environment=$(abspath $(VENV))

qgis-plugin:
	mkdir -p $(dir $(PLUGIN))
	rm -rf deploy/qgis/dlss_dask_qgis/__pycache__
	$(PYTHON) -m zipfile --create $(PLUGIN) deploy/qgis/dlss_dask_qgis

$(QGIS_ENV)/bin/pytest:
	@command -v $(CONDA) >/dev/null || \
		{ echo "micromamba is needed, or name another: make test-qgis CONDA=conda"; exit 1; }
	$(CONDA) $(if $(wildcard $(QGIS_ENV)/conda-meta),install,create) --yes --quiet \
		--prefix $(abspath $(QGIS_ENV)) --override-channels --channel conda-forge qgis=3.44 pytest psutil

# Needs root. The network has no way out, and every process in it ends with pytest.
test-kubernetes: $(VENV)/dev.installed $(KUBERNETES_TOOLS)/tools.installed
	PATH="$(abspath $(BIN)):$(abspath $(KUBERNETES_TOOLS))/bin:$$PATH" \
		unshare --net --pid --fork --kill-child --mount-proc $(BIN)/python -m pytest tests/kubernetes

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/oxlint --config dlss_dask/workbench/oxlintrc.json dlss_dask/workbench/static

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or newer is needed. Name it: make PYTHON=python3.11"; exit 1; }
	$(PYTHON) -m venv $(VENV)

# Only what is imported gets compiled, which saves a minute.
PIP := $(BIN)/python -m pip install --quiet --no-compile

$(VENV)/demo.installed: pyproject.toml | $(BIN)/python
	$(PIP) --editable ".[demo]"
	touch $@

# uv saves another, but it does not read pip's settings, so it may not reach the packages.
$(VENV)/dev.installed: pyproject.toml | $(BIN)/python
	$(PIP) uv
	$(BIN)/uv pip install --quiet --python $(VENV) --editable ".[dev]" || $(PIP) --editable ".[dev]"
	touch $@

# What users install is held at its lower bounds. The test tools are the newest that fit.
$(VENV_LOWEST)/lowest.installed: pyproject.toml | $(VENV)/dev.installed
	$(BIN)/python -m venv --clear $(VENV_LOWEST)
	$(BIN)/uv pip compile --quiet --python $(VENV_LOWEST) --resolution lowest-direct --no-deps \
		--extra demo --extra s3 --output-file $(VENV_LOWEST)/lowest.txt pyproject.toml
	$(BIN)/uv pip install --quiet --python $(VENV_LOWEST) --constraint $(VENV_LOWEST)/lowest.txt \
		--editable ".[dev]"
	touch $@

$(KUBERNETES_TOOLS)/tools.installed:
	@command -v $(CONDA) >/dev/null || \
		{ echo "micromamba is needed. Name it: make test-kubernetes CONDA=..."; exit 1; }
	$(CONDA) create --quiet --yes --prefix $(abspath $(KUBERNETES_TOOLS)) --override-channels \
		--channel conda-forge kubernetes-server=1.34 kubernetes-client=1.34 etcd bubblewrap
	touch $@

clean:
	rm -rf $(VENV) build dlss-dask-demo
