PYTHON ?= python3
BIN := .venv/bin
PYTEST := -m pytest -q -n 2 --dist worksteal
# Packages are installed uncompiled, which is quicker; each module is compiled once, when first used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: ready run test test-slow test-lowest test-newest coverage lint docs figures ppo experiments benchmarks peers

# Each of pytest's two workers has a core to itself.
test test-slow test-lowest test-newest coverage: export OPENBLAS_NUM_THREADS := 1

run: .venv/ready-plot
	$(BIN)/jaxinv optimize --family sq --demand poisson:10 --lead-time 4 --patience 0.7 --price 4

test: .venv/ready-test
	$(BIN)/python $(PYTEST)

test-slow: .venv/ready-test
	$(BIN)/python $(PYTEST) -m slow

coverage: .venv/ready-test
	$(BIN)/coverage erase
	$(BIN)/coverage run $(PYTEST)
	$(BIN)/coverage combine -q
	$(BIN)/coverage report

# The quick tests, on the oldest and the newest packages that pyproject.toml allows. The newest JAX
# needs a newer Python than the oldest: `make test-newest PYTHON=python3.13`.
lowest := lowest-direct
newest := highest
test-lowest test-newest: test-%: $(BIN)/uv
	$(BIN)/uv venv -q --clear --python $(PYTHON) .peers/$*
	$(BIN)/uv pip install -q --python .peers/$* --resolution $($*) -e ".[test]"
	.peers/$*/bin/python $(PYTEST)

lint: .venv/ready-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/ready-docs
	PATH="$(CURDIR)/$(BIN):$$PATH" mkdocs build --strict

# The tutorials draw their own figures.
figures: .venv/ready-docs .venv/ready-test
	mkdir -p out/figures
	cd out/figures && for page in ../../docs/tutorial-*.md; do \
		../../$(BIN)/jupytext -q --to py --output - $$page | ../../$(BIN)/python - || exit 1; done
	cp out/figures/*.png docs

ppo: .peers/ppo/ready
	.peers/ppo/bin/python -m experiments.ppo

experiments: .venv/ready-plot
	$(BIN)/python -m experiments all

benchmarks: .venv/ready-bench peers
	$(BIN)/python -m benchmarks all --out benchmarks/results.json

peers: .peers/dynaplex/ready .peers/stockpyl/ready .peers/mdpax/ready .peers/h100/ready \
	.peers/statsforecast/ready .peers/idinn/ready

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/ready-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]"
	touch $@

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install -q uv

# All that the checks need, in one installation. uv takes a fraction of pip's time.
ready: $(BIN)/uv
	$(BIN)/uv pip install -q --python .venv -e ".[lint,docs,test]"
	touch .venv/ready-lint .venv/ready-docs .venv/ready-test

dynaplex := dynaplex==1.14.*
stockpyl := stockpyl
statsforecast := statsforecast
idinn := torch==2.13.0 idinn
ppo := --editable=. matplotlib torch==2.13.0 stable-baselines3
# mdpax itself asks for CUDA wheels, so it comes without its dependencies.
mdpax := jax chex hydra-core jaxtyping loguru numpyro orbax-checkpoint
# The compiler alone, with no GPU libraries.
h100 := --editable=. jax-cuda13-plugin jax-cuda13-pjrt nvidia-cuda-nvcc nvidia-cuda-runtime

.peers/%/ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q $(foreach name,$($*),"$(name)")
	$(if $(filter mdpax,$*),$(@D)/bin/pip install -q --no-deps mdpax==0.2.2)
	touch $@
