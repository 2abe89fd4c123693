"""The ask-and-tell optimiser."""

from __future__ import annotations

import os
import pickle
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import pandas as pd
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.campaign.io import archive, checkpoint, saving
from botorch_epal.campaign.io.sheets import exchange
from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question.inputs import Numbers, as_numbers_below
from botorch_epal.campaign.question.question import explains_options
from botorch_epal.campaign.question.stating import changed, question_of
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.trials import parts
from botorch_epal.campaign.updating import restated
from botorch_epal.engine.models.default import DefaultModel
from botorch_epal.exceptions import CheckpointError, InputError, warn
from botorch_epal.result import ParetoResult
from botorch_epal.results.assembly import result_of
from botorch_epal.results.prediction import predict

# A tensor, or in a named run a DataFrame.
Designs: TypeAlias = Any


@explains_options()
class AdaptiveEpsilonPAL:
    """Ask for designs, tell their results, and stop when `done`.

    Args:
    """

    def __init__(self, bounds: Numbers | None = None, **options: Any) -> None:
        self._run = Run.of(question_of(bounds=bounds, **options))

    def ask(
        self,
        q: int = 1,
        *,
        fixed: dict[Any, Any] | None = None,
        shared: Sequence[Any] | None = None,
    ) -> Designs:
        """Up to `q x d` new designs, which are pending until told or withdrawn.

        Once the run is `done`, there are no rows. In a named run they are the rows of a DataFrame,
        whose index is the trials' numbers, or their labels in `choices` if there are any.

        Args:
            q: How many designs to propose.
            fixed: Values at which to hold some inputs, for this batch alone.
            shared: Inputs that have one value in this batch, which the run chooses. By default,
                those of the option `shared`.
        """
        numbers = self._run.ask(q, fixed, shared=shared)
        if not numbers and not self.done:
            warn(
                "There is no design to propose, although the run is not done: what is pending "
                "takes the rest of max_evals, or every legal design that was found is pending or "
                "has been measured. Tell or withdraw what is pending."
            )
        return self._designs(numbers)

    def evaluation_mask(self, designs: Designs) -> Any:
        """Which outputs to measure at these pending designs, as `n x outputs` booleans.

        In a named run it is a DataFrame with the designs' index. Without `costs`, all are True.
        """
        settings, state = self._run.settings, self._run.state
        numbers, names = self._run.pending_among(designs), settings.names
        if names.outputs is None:
            raise InputError("The outputs are not known yet. Pass costs, or tell a result first.")
        mask = state.masks(numbers)[1]
        if not names.is_named:
            return mask
        index = designs.index if isinstance(designs, pd.DataFrame) else None
        return pd.DataFrame(mask.cpu().numpy(), index, names.outputs)[names.measured]

    def tell(self, X: Numbers, Y: Numbers | None = None, Yvar: Numbers | None = None) -> None:
        """Record results, whether they were asked for or not.

        Frames and dicts are matched by column name, and two frames by their row labels. A named
        run keeps other columns as notes, and skips the rows of a sheet that it was told before.

        Args:
            X: `n x d` designs. In a named run it may hold the results too, in place of `Y`.
            Y: `n x m` results. NaN means not measured, and a row of NaN means that it failed. In
                a named run a result may be a pair of a mean and its standard error. With `costs`,
                an output that was not asked for is no failure, and one that has no column stays
                pending.
            Yvar: The variances of the noise in `Y`, for all outputs or by name for some.
        """
        names = self._run.settings.names
        listed = [column.name for column in names.inputs if not column.is_numeric]
        if names.is_named and listed and not frames.is_table(X):
            raise InputError(
                f"X is a bare array, whose numbers for {listed[0]!r} may be positions in another "
                "list of levels. Tell a table by name, such as ask() or trials() gives."
            )
        self._run.tell(X, Y, Yvar)

    def withdraw(self, X: Numbers) -> None:
        """Give up on pending designs. They may be proposed again; tell NaN for one that failed."""
        self._run.mark(self._run.pending_among(X), State.withdrawn)

    def remove(self, rows: Numbers | None = None, *, trials: Numbers | None = None) -> None:
        """Take back results. Their trials stay in the record, marked as removed.

        Args:
            rows: Their places in `train_X`, where later rows then move up.
            trials: Their trials' numbers, in place of `rows`.
        """
        state = self._run.state
        if (rows is None) == (trials is None):
            raise InputError("Pass either rows or trials.")
        if trials is None:
            places = as_numbers_below("rows", rows, len(state.numbers), from_end=True)
            numbers = [state.numbers[place] for place in places]
        else:
            numbers = as_numbers_below("trials", trials, len(state.record.trials))
        for number in numbers:
            if (trial := state.record.trials[number]).state in (State.pending, State.withdrawn):
                raise InputError(f"Trial {number} is {trial.state}, so it has no result to remove.")
        self._run.mark(numbers, State.removed)

    def update(self, *, past: dict[Any, Any] | None = None, **options: Any) -> None:
        """Change the question, and keep every trial. An update that is refused changes nothing.

        Args:
            past: For each new input, the value that it had in the earlier trials.
            **options: Any argument of the constructor. Dicts for `bounds` and `epsilon` need only
                the entries that change. Any other value replaces the old one.
        """
        settings = self._run.settings
        question = changed(settings.question, settings.names, options)
        self._run = Run(restated(self._run.state, question, past))

    def trials(self) -> pd.DataFrame:
        """A row for each trial, by its number: inputs, results, notes and `state`.

        The state is pending, done, failed, withdrawn or removed. With `choices`, `choice` is the
        design's label there. Telling this frame to another run carries the trials over. With
        prices there is each trial's `cost`, and with `costs` the outputs that it was `asked` for.
        """
        return parts.frame_of(self._run.settings, self._run.state.record)

    def write_sheet(self, path: str | os.PathLike[str]) -> None:
        """Add new trials to a CSV or `.xlsx` file, with empty cells for the wanted results.

        A file that is open in a spreadsheet, or has edits that were not read, is never overwritten.
        """
        exchange.write_sheet(self._run, path)

    def read_sheet(self, path: str | os.PathLike[str], *, accept: bool = False) -> None:
        """Record what a sheet adds or corrects. If it is refused, nothing is recorded.

        A row with a trial's number is that trial, and a row without one is new. An edited value
        corrects its trial with a warning, and the old one stays in the record. Edits that look
        like accidents, such as one column sorted alone, are refused unless you `accept` them.
        """
        exchange.read_sheet(self._run, path, accept)

    def predict(self, designs: Numbers) -> pd.DataFrame:
        """The designs with an estimate of each objective and output, and an interval around it.

        Each interval, from `<name>_lower` to `<name>_upper`, holds the noise-free value with
        probability 1 − δ under the model.
        """
        if (analysis := self._run.analysis) is None:
            raise InputError("There are too few results for a model, so nothing can be predicted.")
        return predict(self._run.settings, analysis, designs)

    @property
    def pending(self) -> Designs:
        """The designs that were asked for, and neither told nor withdrawn."""
        return self._designs(self._run.pending)

    def _designs(self, numbers: list[int]) -> Designs:
        settings = self._run.settings
        names, trials = settings.names, [self._run.state.record.trials[n] for n in numbers]
        if not names.is_named:
            return self._run.designs(numbers).to(settings.dtype)
        frame = frames.of_columns(
            {key: [t.inputs[key] for t in trials] for key in names.input_names}
        )
        if settings.choices is None:
            return frame.set_axis(pd.Index(numbers, dtype=int))
        return frame.set_axis(names.index_of([trial.choice for trial in trials]))

    def indices(self, X: Numbers) -> Tensor:
        """Each design's first row in `choices`, or −1 for a design that is not there."""
        settings = self._run.settings
        if (indices := settings.proposal_space.indices(settings.designs("X", X))) is None:
            raise InputError("indices needs a run that was given choices.")
        return indices

    @property
    def done(self) -> bool:
        """Whether the run has ended. The result's `status` says why."""
        return self._run.is_done

    @property
    def model(self) -> Model | None:
        """The BoTorch model of the results so far, or None while there are too few.

        Of the default model it is the likeliest single fit. `fit_model` gives the whole ensemble.
        """
        model = self._run.fit()
        return model.best_fit() if isinstance(model, DefaultModel) else model

    def result(self) -> ParetoResult:
        """The Pareto set so far. Pending designs play no part in it."""
        return result_of(self._run)

    def state_dict(self) -> dict[str, Any]:
        """The whole run as nested dictionaries of tensors and plain values."""
        return checkpoint.to_state_dict(self._run.state)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run atomically, along with what another process has saved of it there."""
        saving.save(self._run, path)

    @classmethod
    def load(
        cls,
        source: str | os.PathLike[str] | dict[str, Any],
        *,
        device: torch.device | str | None = None,
        **functions: Any,
    ) -> AdaptiveEpsilonPAL:
        """The run in a file or a `state_dict`, ready to go on.

        Code is never saved, so pass again your own `model` function, any `objective` and
        `constraints` that are not affine, any `nonlinear_inequality_constraints`, and a
        `fidelity_cost` that is a function. `device` defaults to the one that the run was on.
        """
        saved = source if isinstance(source, dict) else archive.read(source)
        state = checkpoint.from_state_dict(saved, functions, device)
        if lacking := checkpoint.lacking(state):
            raise CheckpointError(
                f"This run has your own {' and '.join(lacking)}, and code is never saved. Pass the "
                f"same {'=, '.join(lacking)}= to load."
            )
        return _with_run(cls, Run(state))

    def __reduce__(self) -> tuple[Any, ...]:
        """An optimiser pickles as its checkpoint, beside the functions that that can't hold."""
        own = {key: value for key, value in vars(self).items() if key != "_run"}
        return _revived, (self.state_dict(), self._functions(), type(self)), own

    def _functions(self) -> dict[str, Any]:
        return checkpoint.functions_of(checkpoint.with_weighted_sums(self._run.state))


class RescuedRun(AdaptiveEpsilonPAL):
    """The optimiser that travels with an error. It pickles even if the user's functions don't."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def _functions(self) -> dict[str, Any]:
        kept = {}
        for option, value in super()._functions().items():
            with suppress(AttributeError, TypeError, pickle.PicklingError):
                pickle.dumps(value)
                kept[option] = value
        return kept


def _revived(saved: dict[str, Any], functions: dict[str, Any], cls: Any) -> AdaptiveEpsilonPAL:
    """Pickles refer to this function, so it keeps its name and its place."""
    return _with_run(cls, Run(checkpoint.from_state_dict(saved, functions)))


def _with_run(cls: Any, run: Run) -> AdaptiveEpsilonPAL:
    optimizer = cls.__new__(cls)
    optimizer._run = run
    return optimizer
