PYTHON ?= python3
BIN := .venv/bin
# Packages are installed uncompiled, which is quicker; each module is compiled once, when first used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: ready run test test-slow lint docs ppo experiments benchmarks peers

run: .venv/ready-plot
	$(BIN)/jaxinv optimize --family sq --demand poisson:10 --lead-time 4 --patience 0.7 --price 4

test: .venv/ready-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

test-slow: .venv/ready-test
	$(BIN)/pytest -q -m slow

lint: .venv/ready-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/ready-docs
	$(BIN)/mkdocs build --strict

ppo: .peers/ppo/ready
	.peers/ppo/bin/python -m experiments.ppo

experiments: .venv/ready-plot
	$(BIN)/python -m experiments all

benchmarks: .venv/ready-bench peers
	$(BIN)/python -m benchmarks all

peers: .peers/dynaplex/ready .peers/stockpyl/ready .peers/mdpax/ready .peers/h100/ready \
	.peers/statsforecast/ready .peers/idinn/ready

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/ready-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]"
	touch $@

# All that the checks need, in one installation.
ready: | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[lint,docs,test]"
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
