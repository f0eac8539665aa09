"""The entrywise prox and the coupled forms, run as one prox."""

from collections import defaultdict
from dataclasses import fields

import numpy as np

from mvi_cvx._prox.closed_form.arrays import joined
from mvi_cvx._prox.closed_form.coupled.form import CoupledForm
from mvi_cvx._prox.closed_form.coupled.spectral import EigenvalueForm, SingularValueForm
from mvi_cvx._prox.closed_form.separable.profile import Profile
from mvi_cvx._prox.closed_form.separable.prox import Separable, step_at
from mvi_cvx._types import Array, Indices, Step


class ClosedForm:
    def __init__(self, profile: Profile, forms: list[CoupledForm]) -> None:
        self.profile, self.forms = profile, _batched(forms)
        self.separable = Separable(profile)
        self._first = [form for form in self.forms if form.first]
        self._later = [(form, _places(form.columns)) for form in self.forms if not form.first]
        #: The forms that decompose a matrix, and so cost far more than the others.
        self.spectral = [f for f in self.forms if isinstance(f, EigenvalueForm | SingularValueForm)]
        self._damped = bool(profile.curvature.any())

    def __call__(self, v: Array, step: Step) -> Array:
        u = self.separable(self._start(v, step), step)
        for form, places in self._later:
            y = u[places].reshape(form.columns.shape)
            u[places] = form(y, self._step_of(form, step)).ravel()
        return u

    def admissible(self, step: Array) -> Array:
        """`step`, with its geometric mean over each group that needs one step."""
        step = step.copy()
        for form in self.forms:
            if form.one_step:
                steps = step[form.columns]
                ratios = np.log(steps / steps[:, :1])
                step[form.columns] = steps[:, :1] * np.exp(ratios.mean(axis=1, keepdims=True))
        return step

    def multipliers(self, v: Array, step: Step, slots: int) -> Array:
        """The multipliers at the prox of `v`, each in its slot."""
        start = self._start(v, step)
        y, normal = self.separable(start, step), self.separable.normal(start, step)
        flat = np.zeros(slots + 1)  # The last place takes what belongs to no constraint.
        for form, _ in self._later:
            duals = form.duals(y[form.columns], self._step_of(form, step))
            if duals is not None:
                flat[duals.slots] = duals.values
                if duals.normal is not None:
                    normal[form.columns] = duals.normal
        return (flat + self.separable.bound_multipliers(normal, flat.size))[:-1]

    def _start(self, v: Array, step: Step) -> Array:
        if self._first:
            v = v.copy()
            for form in self._first:
                v[form.columns] = form(v[form.columns], step)
        return v

    def _step_of(self, form: CoupledForm, step: Step) -> Step:
        """The step that is left for `form` after the entrywise squares."""
        columns = form.columns[:, :1] if form.one_step else form.columns
        step = step_at(step, columns)
        return step / (1 + step * self.profile.curvature[columns]) if self._damped else step


def _places(columns: Indices) -> Indices | slice:
    """A slice where one will do, since it copies nothing."""
    flat = columns.ravel()
    return slice(flat[0], flat[-1] + 1) if (np.diff(flat) == 1).all() else flat


def _batched(forms: list[CoupledForm]) -> list[CoupledForm]:
    """Forms of one kind and width as one, so that a call costs the same few NumPy operations."""
    alike = defaultdict(list)
    for form in forms:
        values = (getattr(form, field.name) for field in fields(form))
        key = tuple(v.shape[1:] if isinstance(v, np.ndarray) else v for v in values)
        if form.columns.size:
            alike[type(form), key].append(form)
    return sorted(map(joined, alike.values()), key=lambda form: not form.first)
