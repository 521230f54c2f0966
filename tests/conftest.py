import contextlib
import gc
import os
from pathlib import Path

import jax
import pytest
from hardware import as_accelerator
from hypothesis import HealthCheck, settings

# Workers share a card.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Compiling takes most of the suite's time, and its workers share many programs.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".pytest_cache/jax"))

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--as-accelerator",
        action="store_true",
        help="take an accelerator's loops, sums and precision, on any device",
    )


@pytest.fixture(autouse=True, scope="session")
def chosen_hardware(request):
    """A card's own blocks would hold all the draws of any test."""
    wanted = request.config.getoption("--as-accelerator") or jax.default_backend() != "cpu"
    with as_accelerator() if wanted else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def patient_deadlines(monkeypatch):
    """No test depends on how soon this machine makes a first block."""
    monkeypatch.setattr("musejax._driver.goal.GRACE_SECONDS", 600)


def pytest_pycollect_makeitem(name, obj):
    """pytest would pass over a test that a wrong decorator has made into something else."""
    if name.startswith("test_") and not callable(obj):
        raise TypeError(f"{name} is no function: mark it with @pytest.mark.slow")


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled kernel maps memory, and XLA crashes at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
