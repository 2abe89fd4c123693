"""Compare optimisers on problems with a known front. Needs the `bench` extra."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from botorch_epal.campaign.extras import needs_extra

if TYPE_CHECKING:
    from botorch_epal.benchmarks.problems import Problem
    from botorch_epal.benchmarks.runner import Benchmark, run_benchmark

__all__ = ["Benchmark", "Problem", "run_benchmark"]


def __getattr__(name: str) -> Any:
    """The extra is imported on first use, so the meters and the problems work without it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with needs_extra("bench"):
        return getattr(
            import_module(f"{__name__}.{'problems' if name == 'Problem' else 'runner'}"), name
        )
