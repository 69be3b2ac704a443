PYTHON ?= python3
SIGNAL_SNR ?= 14
BIN := .venv/bin
INSTALLED := .venv/installed
VERSION = $(subst +,-,$(shell $(PYTHON) -c 'from grbcoh_jobs.versions import full_version; print(full_version())'))
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: install demo test test-slow test-condor lint docs pins image bursts bench validate validate-odds validate-precession

install: $(INSTALLED)

$(INSTALLED): setup.cfg setup.py pyproject.toml $(wildcard grbcoh_jobs/kernels/*.[ch])
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo: install
	rm -rf runs/demo
	$(BIN)/grbcoh-plan --grb 190525A --preset showcase --set simulation.signal_snr=$(SIGNAL_SNR) --out runs/demo
	$(BIN)/grbcoh run runs/demo
	$(BIN)/grbcoh open-box runs/demo

test: install
	$(PYTEST) -m 'not slow and not condor'

test-slow: install
	$(PYTEST) -m slow -rP

test-condor: install
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m condor

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python tools/check_types.py

docs: install
	$(BIN)/python tools/settings_page.py > docs/settings.md

pins: install
	$(BIN)/python tools/pin_requirements.py > container/requirements.txt

# OSDF's caches never notice a change, so each version's image has a name of its own.
image:
	apptainer build $(IMAGE_FLAGS) grbcoh-$(VERSION).sif container/grbcoh.def

bursts: install
	$(BIN)/grbcoh update-bursts --out workflow/triggers/bursts.csv

bench: install
	$(BIN)/pip install --quiet mkl || echo "No MKL for this processor: PyCBC will use FFTW or NumPy."
	$(BIN)/pip install --quiet matchedfilter==0.1.0a9
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.core --out runs/bench-core
	$(BIN)/python -m benchmarks.speed --out runs/bench
	$(BIN)/python -m benchmarks.volume --out runs/bench-volume

validate: install
	$(BIN)/python -m benchmarks.validate --out runs/validate
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.studies --out runs/studies
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.limits --out runs/limits --preset paper

validate-odds: install
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.ranking --out runs/ranking
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.glitches runs/ranking/real-H1L1-patch
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.uniformity --out runs/uniformity
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.posteriors runs/ranking/real-H1L1-patch

validate-precession: install
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.precession --out runs/precession
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.uniformity --out runs/precession/uniformity --precession \
		--runs 100 --cases real-H1L1 real-H1L1-moved simulated-H1L1V1
