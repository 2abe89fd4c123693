"""The default model, as the BoTorch model that `fit_model` returns and that runs use."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.engine.models.averaged import AveragedFit
from botorch_epal.engine.models.groups import gains_from_parting
from botorch_epal.engine.models.schedule import fit_on_ladder
from botorch_epal.engine.models.training_set import Fitted, TrainingSet
from botorch_epal.engine.spaces.conditions import Conditions
from botorch_epal.engine.surrogates import export
from botorch_epal.engine.surrogates.column import ColumnProcess, Source, values_at
from botorch_epal.engine.surrogates.model import EnsembleModel
from botorch_epal.engine.surrogates.process import Process
from botorch_epal.engine.surrogates.surrogate import Members, Surrogate, select
from botorch_epal.engine.surrogates.track_record import LenientRecord
from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.tensors import digest, exact_arithmetic, like, map_tensors


@dataclass(frozen=True)
class Layout:
    """How a model's outputs follow from those that are fitted."""

    known: list[Source]  # the outputs that are exact. They are numbered after the fitted ones
    outputs: list[int]
    conditions: Conditions | None


class DefaultModel(EnsembleModel):
    """Gaussian processes in the user's units, averaged over samples of their hyperparameters.

    A posterior has a batch dimension for those samples, as in BoTorch's fully Bayesian models.
    """

    def __init__(self, fitted: Fitted, data: TrainingSet, layout: Layout) -> None:
        super().__init__()
        self._fitted, self._data, self._layout = fitted, data, layout
        self._show_data(data.X)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("surrogate", None)  # an earlier release's is of another form
        super().__setstate__(state)

    @staticmethod
    def fit(fitter: type[Fitted], data: TrainingSet, layout: Layout) -> DefaultModel:
        return fit_on_ladder(fitter, data, partial(DefaultModel, data=data, layout=layout))

    def make_surrogate(self, device: torch.device) -> Surrogate:
        fitted, data = map_tensors([self._fitted, self._data], lambda _, x: x.to(device))
        surrogate, record = _surrogate(fitted, data, self._layout), fitted.track_record
        if not isinstance(fitted, AveragedFit) or record is None or record.errors.isnan().all():
            return surrogate
        fitted = replace(fitted, track_record=LenientRecord(**record.columns()))
        return replace(surrogate, lenient=partial(_surrogate, fitted, data, self._layout))

    @property
    def has_earlier(self) -> bool:
        return bool(self._data.earlier)

    @property
    def fidelity_inputs(self) -> list[int]:
        sources = self._data.geometry.sources
        return [] if sources is None else sources.is_fidelity.nonzero()[:, 0].tolist()

    def gains_from_parting(self, groups: Sequence[Tensor]) -> Iterator[float]:
        return gains_from_parting(self._data, self._fitted.scaling, groups)

    def pin(self, X: Tensor) -> Tensor:
        return X if self._layout.conditions is None else self._layout.conditions.pin(X)

    def best_fit(self) -> Model:
        """The likeliest single fit, as a `ModelListGP` or a `MultiTaskGP`.

        Those can't hold other sources than the target, so a model with any stays as it is.
        """
        if self._data.geometry.sources is not None:
            return self
        return export.as_model(self.surrogate.processes)

    def subset_output(self, idcs: list[int]) -> DefaultModel:
        """The model of these outputs. What the others have taught it stays."""
        outputs = [self._layout.outputs[j] for j in self.checked_outputs(idcs)]
        return self._changed(self._data, replace(self._layout, outputs=outputs))

    def with_results(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> DefaultModel:
        data, layout = self._data, self._layout
        X, k = self.pin(X.detach().double()).to(data.X), data.Y.shape[-1]
        blank = X.new_full((2, len(X), k + len(layout.known)), torch.nan)
        variance = (self.train_Yvar[-1] if noise is None else noise).expand_as(Y)
        blank[..., like(layout.outputs, X).long()] = torch.stack([Y, variance]).detach().to(X)
        Y, Yvar = torch.cat([torch.stack([data.Y, data.Yvar]), blank[..., :k]], dim=1)
        return self._changed(replace(data, X=torch.cat([data.X, X]), Y=Y, Yvar=Yvar), layout)

    def _changed(self, data: TrainingSet, layout: Layout) -> DefaultModel:
        return DefaultModel(self._fitted, data, layout).to(self.train_X)

    def _show_data(self, reference: Tensor) -> None:
        """The buffers, which follow `to`. The model itself keeps its data in float64."""
        data, layout = self._data, self._layout
        Y, Yvar = data.Y, data.Yvar
        if layout.outputs != list(range(Y.shape[-1])):
            exact = [values_at(source, data.X).unsqueeze(-1) for source in layout.known]
            known = torch.cat([Y[:, :0], *exact], dim=-1)
            known = known.masked_fill(Y.isnan().all(-1, keepdim=True), torch.nan)
            Y = torch.cat([Y, known], dim=-1)[:, layout.outputs]
            Yvar = torch.cat([Yvar, torch.zeros_like(known)], dim=-1)[:, layout.outputs]
        for name, values in (("X", data.X), ("Y", Y), ("Yvar", Yvar)):
            self.register_buffer(f"train_{name}", values.to(reference, copy=True), persistent=False)
        self.__dict__.pop("surrogate", None)

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        def save(path: str, x: Tensor) -> Tensor:
            destination[path] = x.to(self.train_X.device, copy=True)
            return x

        map_tensors(self._fitted, save, f"{prefix}fit")
        map_tensors(self._data, save, f"{prefix}data")
        columns = [-1 if callable(source) else source for source in self._layout.known]
        kind = [self._data.is_multitask, self._data.geometry.is_pool, *columns]
        destination[f"{prefix}kind"] = torch.tensor(
            kind + self._layout.outputs, device="cpu"
        ).long()
        for name, values in self.named_buffers():
            save(prefix + name, values)

    def load_state_dict(self, state_dict: Any, strict: bool = True, **options: Any) -> Any:
        return torch.nn.Module.load_state_dict(self, state_dict, strict)

    @exact_arithmetic()
    def _load_from_state_dict(
        self,
        state: dict,
        prefix: str,
        _: Any,
        strict: bool,
        missing: list,
        unexpected: list,
        errors: list,
    ) -> None:
        """The saved fit and results. A model that has those results and later ones keeps
        its own."""
        own: dict[str, Tensor] = {}
        self._save_to_state_dict(own, prefix, False)
        saved = {key: x for key, x in state.items() if key.startswith(prefix)}
        if (sign := saved.pop(f"{prefix}fit.scaling.sign", None)) is not None:  # of version 0.2
            scale = OutputScale.of_signs(sign).columns()
            saved |= {f"{prefix}fit.scaling.output.{key}": x for key, x in scale.items()}
            added = (f"{prefix}data.direction", f"{prefix}data.may_cross_zero")
            saved |= {key: own[key] for key in added if key in own}
        buffers = [f"{prefix}train_{name}" for name in ("X", "Y", "Yvar")]
        unexpected += sorted(saved.keys() - own.keys())
        # An earlier release saved only the results, and the fit follows from those.
        is_earlier = saved.keys() == set(buffers)
        if not is_earlier and (lacking := sorted(own.keys() - saved.keys())):
            missing += lacking
            return
        for key in buffers:
            if (shape := saved[key].shape)[1:] != own[key].shape[1:]:
                errors.append(f"{key} of shape {tuple(shape)} is of other inputs or outputs.")
                return
        if not is_earlier and not torch.equal(saved[f"{prefix}kind"].cpu(), own[f"{prefix}kind"]):
            errors.append("The saved model had other choices, known outputs or model=.")
            return

        def load(path: str, x: Tensor) -> Tensor:
            return saved[path].to(x, copy=True)

        before = self._fitted
        if is_earlier:
            blank = self._changed(self._data.rows(slice(0)), self._layout)
            data = blank.with_results(*(saved[key].to(self.train_X) for key in buffers))._data
            self._fitted = DefaultModel.fit(type(self._fitted), data, self._layout)._fitted
        else:
            data = map_tensors(self._data, load, f"{prefix}data")
            self._fitted = map_tensors(self._fitted, load, f"{prefix}fit")
        first = self._data.rows(slice(len(data.X)))
        has_more = len(self._data.X) > len(data.X) and digest(first.X, first.Y) == digest(
            data.X, data.Y
        )
        if not has_more:
            self._data = data
        elif not self._fitted.scaling.explains(self._data.Y):
            self._fitted = before
        self._show_data(self.train_X)


def _surrogate(fitted: Fitted, data: TrainingSet, layout: Layout) -> Surrogate:
    make, count = partial(_processes, fitted, data, layout), fitted.num_members(data)
    return Surrogate(make(None), Members(make, count) if count else None)


def _processes(
    fitted: Fitted, data: TrainingSet, layout: Layout, members: range | None
) -> list[Process]:
    columns = [ColumnProcess(i, data.X) for i in layout.known]
    return select([*fitted.processes(data, members), *columns], layout.outputs)
