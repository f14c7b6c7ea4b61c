# Each target sets up what it needs, in a virtual environment of its own under build/.
PYTHON ?= python3
OTHER_PYTHON ?= python3.13
JOBS ?= auto
# The tests start many interpreters, each of which would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

SOURCES := pyproject.toml CMakeLists.txt $(shell find gpufilt kernels -type f ! -name '*.pyc' ! -name '*.so')
DEMO := build/venv-demo/bin
DEV := $(CURDIR)/build/venv/bin
PYTEST := $(DEV)/python -m pytest -q -n $(JOBS)

.PHONY: demo test lint docs pictures test-nvrtc test-cupy test-scipy test-libraries test-sanitizers test-packaging test-oldest test-scale bench bench-gpu clean

# The main job, on a plain install and two generated pictures.
demo: build/venv-demo/installed
	$(DEMO)/gpufilt info
	$(DEMO)/gpufilt demo -o out/sheet.png
	$(DEMO)/gpufilt run out/sheet.png docs/images -o out/filtered -f median:3 -f gaussian:2 --overwrite

test: build/venv/group-test build/venv/installed
	$(PYTEST) --ignore tests/test_nvrtc.py $(ARGS)

lint: build/venv/group-test build/venv/group-lint
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports --no-cache

# ruff lays out the reference's signatures.
docs: build/venv/group-docs build/venv/group-lint build/venv/installed
	PATH="$(DEV):$$PATH" mkdocs build --strict

pictures: build/venv/group-test build/venv/installed
	$(DEV)/python -m docs._tools.pictures

# The kernels' machine code, from the real compiler.
test-nvrtc: build/venv/group-test build/venv/installed
	$(PYTEST) tests/test_nvrtc.py $(ARGS)

# The catalogue, the drop-in and pipelines on the installed CuPy, with an interpreter for a GPU.
# Zarr's plugin would import CuPy before that is in place.
test-cupy: build/venv/group-test build/venv/installed
	GPUFILT_TEST_ENGINES=cuda-interpreted $(PYTEST) -p no:zarr tests/real_cupy/check_*.py $(ARGS)

# SciPy's own ndimage tests, on gpufilt.ndimage.
test-scipy: build/venv/group-test build/venv/installed
	$(DEV)/python -m tests.scipy_suite

test-libraries: build/venv/group-test build/venv/group-libraries build/venv/installed
	$(PYTEST) tests/libraries/check_*.py

test-sanitizers: build/venv/group-test build/venv/group-build
	tests/sanitizers.sh $(DEV)

test-packaging: build/venv/group-build
	tests/packaging.sh $(DEV) $(OTHER_PYTHON) $(ARGS)

# The file tests, with each dependency at the lowest version that pyproject.toml allows.
test-oldest: build/venv-oldest/installed
	build/venv-oldest/bin/python -m pytest -q -n $(JOBS) tests/files $(ARGS)

test-scale: build/venv/group-test build/venv/installed
	GPUFILT_TEST_SCALE=1 $(DEV)/python -m pytest -q tests/test_scale.py

bench: build/venv/group-test build/venv/group-bench build/venv/installed
	$(DEV)/python -m bench.cpu $(ARGS)
	$(DEV)/python -m bench.first_calls
	$(DEV)/python -m bench.fused
	for library in $(DEV)/../lib/libipp*.so.12; do ln -sf $$library $$library.1; done
	LD_LIBRARY_PATH=$(DEV)/../lib $(DEV)/python -m bench.medians
	$(DEV)/python -m bench.cliffs
	$(DEV)/python -m bench.growth
	$(DEV)/python -m bench.memory

# Counted work beside cupyx and cuCIM. cuCIM's other dependencies are for reading slides.
bench-gpu: build/venv/group-test build/venv/installed
	$(DEV)/pip install -q --no-deps cucim-cu13 lazy_loader
	$(DEV)/python -m bench.gpu_costs $(ARGS)
	$(DEV)/python -m bench.gpu_host

clean:
	rm -rf build out

build/venv-demo/installed: $(SOURCES)
	$(PYTHON) -m venv $(@D)
	$(DEMO)/pip install -q .
	@touch $@

build/venv-oldest/created: pyproject.toml tests/oldest.py build/venv/created
	$(PYTHON) -m venv --clear --without-pip $(@D)
	$(DEV)/python tests/oldest.py > $(@D)/pins.txt
	$(DEV)/pip --python $(@D)/bin/python install -q --no-compile -r $(@D)/pins.txt --group test-files
	@touch $@

build/venv-oldest/installed: build/venv-oldest/created build/venv/installed
	PATH="$(DEV):$$PATH" pip wheel -q --no-deps --no-build-isolation -Cbuild-dir=build/kernels -w $(@D) .
	$(DEV)/pip --python $(@D)/bin/python install -q --no-deps --force-reinstall $(@D)/gpufilt-*.whl
	$(DEV)/pip --python $(@D)/bin/python check
	@touch $@

build/venv/created:
	$(PYTHON) -m venv $(@D)
	$(DEV)/pip install -q 'pip>=25.1'
	@touch $@

# Kept between runs, although nothing but a pattern names them.
.PRECIOUS: build/venv/group-%
build/venv/group-%: build/venv/created pyproject.toml
	$(DEV)/pip install -q --no-compile --group $*
	@touch $@

# The build folder stays, so that only changed kernels are compiled again.
build/venv/installed: build/venv/group-build $(SOURCES)
	PATH="$(DEV):$$PATH" pip install -q --no-build-isolation -Cbuild-dir=build/kernels .
	@touch $@
