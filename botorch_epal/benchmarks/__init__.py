"""Compare optimisers on problems with a known front. Needs the `bench` extra."""

from botorch_epal.campaign.extras import needs_extra

with needs_extra("bench"):
    from botorch_epal.benchmarks.problems import Problem
    from botorch_epal.benchmarks.runner import Benchmark, run_benchmark

__all__ = ["Benchmark", "Problem", "run_benchmark"]
