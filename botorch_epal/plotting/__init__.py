"""Pictures of a `ParetoResult`. Each takes and returns matplotlib axes. Needs the `plot` extra."""

from botorch_epal.campaign.extras import needs_extra

with needs_extra("plot"):
    import matplotlib  # noqa: F401

from botorch_epal.plotting.cells import plot_cells
from botorch_epal.plotting.explaining import plot_cross_validation, plot_effects, plot_importance
from botorch_epal.plotting.front import plot_front
from botorch_epal.plotting.history import plot_history

__all__ = [
    "plot_cells",
    "plot_cross_validation",
    "plot_effects",
    "plot_front",
    "plot_history",
    "plot_importance",
]
