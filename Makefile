PYTHON ?= python3
CORES ?= all
BIN := .venv/bin
READY := .venv/.ready
TRACERS := .venv-ray-tracers
SPHINX := .venv-docs
SIONNA := $(TRACERS)/phy

.PHONY: env reproduce quick test test-wheel test-oldest test-slurm test-ray-tracers test-cdl \
	test-nr benchmark lint docs docs-figures pins

env: $(READY)

$(READY): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "flexlib needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	$(BIN)/python -m compileall -q flexlib
	@touch $@

reproduce: $(READY)
	$(BIN)/flexlib run paper --cores $(CORES)

quick: $(READY)
	$(BIN)/flexlib run quick --cores $(CORES)

test: $(READY)
	$(BIN)/pytest --numprocesses 2

# Installs a wheel in a clean environment, and runs the quick study outside the checkout.
test-wheel: $(READY)
	PYTHON=$(abspath $(BIN))/python tests/wheel.sh

# Runs the tests on the lowest versions that pyproject.toml allows.
test-oldest: $(READY)
	PYTHON=$(abspath $(BIN))/python tests/oldest.sh

# Needs root, and Debian's slurm-wlm, munge and iproute2.
test-slurm: $(READY)
	PATH="$(abspath $(BIN)):$$PATH" tests/slurm/cluster.sh python tests/slurm/check.py

# Compares channels with Sionna RT's and DeepMIMO's own. Without a GPU, it needs Debian's libllvm19.
test-ray-tracers: $(READY) $(TRACERS)/.ready
	$(BIN)/python tests/ray_tracers/check.py $(TRACERS)/bin/python

$(TRACERS)/.ready: tests/ray_tracers/requirements.txt | $(READY)
	$(BIN)/python -m venv $(TRACERS)
	$(TRACERS)/bin/python -m pip install --quiet --requirement $<
	@touch $@

# Compares the CDL channels with Sionna PHY's, which takes 1.3 GB.
test-cdl: $(READY) $(SIONNA)/.ready
	$(BIN)/python tests/ray_tracers/check_cdl.py $(SIONNA)/bin/python

# Puts data-aided into Sionna PHY's 5G uplink. SPEEDS="0 10 30", in m/s, adds moving channels.
test-nr: $(SIONNA)/.ready
	PYTHONPATH=. $(SIONNA)/bin/python examples/nr_uplink.py
	PYTHONPATH=.:examples $(SIONNA)/bin/python tests/ray_tracers/check_nr.py \
		$(if $(SPEEDS),--speeds $(SPEEDS))

$(SIONNA)/.ready: tests/ray_tracers/cdl_requirements.txt | $(READY)
	$(BIN)/python -m venv $(SIONNA)
	$(SIONNA)/bin/python -m pip install --quiet --requirement $<
	@touch $@

benchmark: $(READY)
	$(BIN)/python -m pip install --quiet --constraint requirements.txt doa-py==0.5.0
	$(BIN)/python -m benchmarks $(ONLY) $(if $(AGAINST),--against $(AGAINST))

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

# Builds the site afresh, so that no warning hides in a page that has not changed.
docs: $(SPHINX)/.ready
	rm -rf site
	PYTHONPATH=. $(SPHINX)/bin/python -m sphinx --quiet --fail-on-warning --conf-dir docs . site
	cp site/README.html site/index.html
	@echo "Open site/index.html."

$(SPHINX)/.ready: docs/requirements.txt
	$(PYTHON) -m venv $(SPHINX)
	$(SPHINX)/bin/python -m pip install --quiet --no-compile --requirement $<
	@touch $@

DOCS_FIGURES := paper/figures/fig8a beyond/figures/port_choice_nmse beyond/figures/munich_nmse \
	fluid/figures/with_data realistic/figures/phase_errors realistic/figures/block_jitter \
	wideband/figures/angle_delay mobility/figures/speed mobility/figures/horizon placement/figures/plane

docs-figures: $(READY)
	for study in paper beyond fluid realistic wideband mobility placement both-ends; do \
		$(BIN)/flexlib run $$study --cores $(CORES) || exit; \
	done
	mkdir -p docs/figures
	cp $(DOCS_FIGURES:%=results/%.png) docs/figures/
	mkdir -p results/tutorial
	for file in spline.py first.yaml; do \
		sed -n "/^# $$file/,/^\`/p" docs/tutorial.md | sed '$$d' > results/tutorial/$$file; \
	done
	$(BIN)/flexlib run results/tutorial/first.yaml --cores $(CORES)
	cp results/first/figures/scattering_nmse.png docs/figures/tutorial.png
	$(BIN)/python examples/draw_frame.py docs/figures/frame.png

# Needs uv.
pins:
	uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --output-file requirements.txt
	uv pip compile pyproject.toml --extra docs --universal --python-version 3.11 \
		--constraint requirements.txt --no-header --no-annotate --output-file docs/requirements.txt
