import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

gc.set_threshold(200_000)  # tracing makes many objects and little garbage
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """Let the workers and the commands they start share compiled code, away from the user's."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """The engine makes the choices that it would make for a GPU."""
    for module in "tuning", "tuning.compiler":
        monkeypatch.setattr(f"jaxinv.simulate.{module}.on_cpu", lambda: False)
    monkeypatch.setattr("jaxinv.simulate.tuning.schedule.PERIODS_IN_A_KERNEL", 2)  # to compile
    # Any other setting keeps these traces apart from the CPU's, at less cost than clearing caches.
    with jax.numpy_rank_promotion("warn"):
        yield
