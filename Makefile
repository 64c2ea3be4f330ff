PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
CUDA13_PYTHON ?= python3.12
CUDA13_JAX ?= 0.11.2
CUDA13_VENV ?= .venv-cuda13-$(CUDA13_JAX)
JAX_MINORS ?= $(shell $(NEWEST_PYTHON) .ci/jax_minors.py)
JAXES_VENV ?= .venv-jaxes
BROWSER_TESTS ?= tests/browser/test_*.py
BIN = .venv/bin
PYTEST = -m pytest -n 2 --dist worksteal

.PHONY: chromium firefox docs demo test test-slow test-all test-cuda test-cuda13 test-slurm test-browser lint test-versions test-jaxes test-oldest test-newest

demo: .venv/.demo
	$(BIN)/python -m plnerf_jax.train --gin_configs=instant.gin --steps=2000 --out_dir=runs/demo
	$(BIN)/python -m plnerf_jax.eval --run=runs/demo --max_views=4
	$(BIN)/python -m plnerf_jax.render --run=runs/demo --frames=36 --fps=15 --out=runs/demo/orbit.gif
	@echo "The pictures are runs/demo/orbit.gif and those in runs/demo/eval/test."

test: .venv/.test
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: .venv/.test
	$(BIN)/python $(PYTEST) -m slow

# One session, so that the quick and the slow tests share their trained runs and traced programs.
test-all: .venv/.test
	$(BIN)/python $(PYTEST)

# Compiles the presets for a T4, an A100 and an H100, which needs Linux and no GPU. CUDA_FLAGS=--short takes a few.
test-cuda: .venv-cuda/.ready
	.venv-cuda/bin/python -m tests.cuda.check $(CUDA_FLAGS)

# The same with CUDA 13, and with the Python and the JAX that GPU images ship.
test-cuda13: $(CUDA13_VENV)/.ready
	$(CUDA13_VENV)/bin/python -m tests.cuda.check $(CUDA_FLAGS)

# Starts a Slurm of one node on loopback, and takes ten to fifteen minutes, mostly in waiting for time limits.
test-slurm: .venv/.test
	$(BIN)/python -m pytest -v -s tests/slurm/test_cluster.py

# Each installs Debian's browser, unless there is one. Tests that need a browser skip without it.
APT = { as=$$(test "$$(id -u)" = 0 || echo sudo); $$as apt-get update -qq && $$as apt-get install -qq --yes --no-install-recommends $(1); }
chromium:
	@command -v chromium || command -v chromium-browser || command -v google-chrome || $(call APT,chromium)

# Firefox has WebGL only on a display, here a virtual one with Mesa's software rendering.
firefox:
	@{ command -v firefox-esr && command -v Xvfb; } || $(call APT,firefox-esr xvfb libegl1 libgl1 libgl1-mesa-dri)

# Drives the viewer and the exported page in the browsers on your PATH. The viewer's screenshots go to runs/screenshots.
test-browser: .venv/.test
	$(BIN)/python -m pytest -v $(BROWSER_TESTS)

# Rewrites the reference from the source, and builds the manual into build/site.
docs: .venv/.test
	$(BIN)/python -m docs.tools.reference
	$(BIN)/mkdocs build

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The tests on both ends of the ranges in pyproject.toml, and a step of each model on the versions of JAX between them.
test-versions: test-jaxes test-oldest test-newest

# Each minor version's last release, with the newest libraries that allow it. JAX_MINORS=0.11 takes one.
test-jaxes:
	$(NEWEST_PYTHON) -m venv $(JAXES_VENV)
	@minors="$(JAX_MINORS)"; test -n "$$minors" || exit; failed=; for minor in $$minors; do \
		$(JAXES_VENV)/bin/pip install --quiet --no-compile --upgrade "jax==$$minor.*" flax optax orbax-checkpoint --editable . \
		&& $(JAXES_VENV)/bin/python -m tests.step_each_model || failed="$$failed $$minor"; \
	done; test -z "$$failed" || { echo "These versions of JAX failed:$$failed"; exit 1; }

test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/pip install --quiet $$(.venv-oldest/bin/python .ci/oldest.py) --editable ".[test]"
	.venv-oldest/bin/python $(PYTEST)

test-newest:
	$(NEWEST_PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/pip install --quiet --editable ".[test]"
	.venv-newest/bin/python $(PYTEST)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml requirements.txt | $(BIN)/python
	$(BIN)/pip install --constraint requirements.txt --editable .
	@touch $@

.venv/.test: pyproject.toml requirements.txt | $(BIN)/python
	$(BIN)/pip install --quiet --requirement requirements.txt --editable .
	@touch $@

# It sees the packages of .venv, and adds the parts of CUDA that compile. The libraries that run a program are left out.
PACKAGES = -c 'import site; print(site.getsitepackages()[0])'
JAXLIB = $(shell sed -n 's/^jaxlib==//p' requirements.txt)
.venv-cuda/.ready: .venv/.test
	$(BIN)/python -m venv --clear .venv-cuda
	.venv-cuda/bin/pip install --quiet --no-deps jax-cuda12-pjrt==$(JAXLIB) jax-cuda12-plugin==$(JAXLIB) \
		nvidia-cuda-nvcc-cu12==12.9.86 nvidia-cuda-runtime-cu12==12.9.79
	$(BIN)/python $(PACKAGES) > "$$(.venv-cuda/bin/python $(PACKAGES))/project.pth"
	@touch $@

$(CUDA13_VENV)/.ready: pyproject.toml
	$(CUDA13_PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --no-compile "jax[cuda13-local]==$(CUDA13_JAX)" "nvidia-cuda-nvcc==13.0.*" \
		"nvidia-nvvm==13.0.*" "nvidia-cuda-runtime==13.0.*" --editable .
	@touch $@
