"""The Rosenblatt, Nataf and generalised Nataf transforms, both ways."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import openturns as ot

from otuq._base.errors import InputError
from otuq._base.openturns_bridge import quiet_log
from otuq._base.validation import Array, listed, name_list, one_of, real_array, shown
from otuq.inputs.copulas import GaussianCopula, Levels, StudentCopula, normal_levels
from otuq.inputs.dependence import Group
from otuq.inputs.distribution import Law, normal_score, student_score

Transform: TypeAlias = Literal["auto", "rosenblatt", "nataf"]

# The step of the Jacobian's central differences, in standard space: a choice, not tuned.
_STEP = 1e-4


class StandardSpace:
    """One transform between the inputs and a spherical law. `Inputs.standard_space` makes one.

    Attributes
    ----------
    names
        The random inputs, in the order of the axes.
    kind
        "nataf", "generalised nataf" or "rosenblatt".
    order
        The order in which the inputs are conditioned.
    """

    def __init__(
        self,
        laws: Mapping[str, Law],
        constants: Mapping[str, float],
        groups: Sequence[Group],
        transform: Transform,
        order: Sequence[str] | None,
    ) -> None:
        one_of("transform", transform, get_args(Transform))
        self._laws = laws
        self._constants = constants
        self.names = [name for name in laws if name not in constants]
        self._axis = {name: axis for axis, name in enumerate(self.names)}
        sequence = self.names if order is None else self._checked_order(order)
        self.order = [name for name in sequence if name in self._axis]
        ordered = list(filter(None, (group.restricted(sequence) for group in groups)))
        self._ties = [([self._axis[name] for name in group.names], group.copula) for group in ordered]
        self._student: StudentCopula | None = None
        whole = ordered[0].copula if ordered and len(ordered[0].names) == len(self.names) else None
        if transform == "rosenblatt":
            self.kind = "rosenblatt"
        elif isinstance(whole, StudentCopula):
            self.kind = "generalised nataf"
            self._student = whole
        elif all(isinstance(group.copula, GaussianCopula) for group in ordered):
            self.kind = "nataf"
        elif transform == "auto":
            self.kind = "rosenblatt"
        else:
            stated = "; ".join(line for group in groups for line in group.describe())
            raise InputError(
                f"Nataf's transform needs one normal or Student copula over all the random inputs, and these have "
                f"{stated}. Use transform='rosenblatt'."
            )

    @property
    def dof(self) -> float | None:
        """The degrees of freedom of a spherical Student law; None when the transformed inputs are normal."""
        return self._student.dof if self._student else None

    @property
    def depends_on_order(self) -> bool:
        """Whether another `order` would distort the space, rather than merely rotate it."""
        return self.kind == "rosenblatt" and not all(isinstance(copula, GaussianCopula) for _, copula in self._ties)

    @property
    def distribution(self) -> Any:
        """The law of the transformed inputs, in OpenTURNS."""
        with quiet_log():
            return ot.Student(self._student.dof, len(self.names)) if self._student else ot.Normal(len(self.names))

    def to_standard(self, x: Any) -> Array:
        """Input values to standard space. An atom of a discrete law goes to the middle of its probability."""
        values, is_point = as_rows("x", x, list(self._laws), self._constants)
        below, above = np.empty((2, len(values), len(self.names)))
        for column, (name, law) in enumerate(self._laws.items()):
            if name in self._axis:
                given = _within_support(name, law, values[:, column])
                half_atom = law.pmf(given) / 2
                below[:, self._axis[name]] = law.cdf(given) - half_atom
                above[:, self._axis[name]] = law.sf(given) + half_atom
        u = normal_score(below, above)
        for axes, copula in self._ties if len(u) else ():
            if not np.isfinite(u[:, axes]).all():
                name = self.names[axes[np.argwhere(~np.isfinite(u[:, axes]))[0, 1]]]
                raise InputError(
                    f"input {shown(name)} is at an end of its range, which has no image in standard space."
                )
            forward = self._student.to_spherical if self._student else copula.to_normal
            u[:, axes] = forward(below[:, axes], above[:, axes])
        return u[0] if is_point else u

    def from_standard(self, u: Any) -> Array:
        """Points of standard space to input values, constants included."""
        points, is_point = as_rows("u", u, self.names, {})
        below, above = self.levels(points)
        x = np.empty((len(points), len(self._laws)))
        for column, (name, law) in enumerate(self._laws.items()):
            axis = self._axis.get(name)
            x[:, column] = self._constants[name] if axis is None else law.from_tails(below[:, axis], above[:, axis])
        return x[0] if is_point else x

    def marginal_scores(self, u: Array) -> Array:
        """At one point, each input's CDF value as a standard normal quantile, or a Student one in a Student space."""
        below, above = self.levels(u[None])
        return (student_score(below, above, self.dof) if self.dof else normal_score(below, above)).ravel()

    def jacobian(self, u: Array) -> Array:
        """The derivatives of the inputs (columns) along each axis (rows) at one point, by central differences."""
        steps = _STEP * np.eye(len(u))
        ahead, behind = np.split(self.from_standard(np.vstack([u + steps, u - steps])), 2)
        return np.asarray((ahead - behind) / (2 * _STEP))

    def levels(self, points: Array) -> Levels:
        """For rows of standard space, the probability below and above the value of each random input."""
        below, above = normal_levels(points)
        for axes, copula in self._ties if len(points) else ():
            if not np.isfinite(points[:, axes]).all():
                raise InputError("u must be finite on the axes of dependent inputs.")
            inverse = self._student.from_spherical if self._student else copula.from_normal
            below[:, axes], above[:, axes] = inverse(points[:, axes])
        return below, above

    def _checked_order(self, order: Sequence[str]) -> list[str]:
        names = [one_of("input", name, self._laws) for name in name_list("order", order)]
        if missing := [name for name in self.names if name not in names]:
            raise InputError(f"order must name every random input; {listed(missing)} is missing.")
        return names


def as_rows(what: str, given: Any, names: list[str], defaults: Mapping[str, float]) -> tuple[Array, bool]:
    """`given` as an (n, d) array, and whether it was a single point."""
    if hasattr(given, "keys"):  # a dict, a data frame or one of its rows
        by_name = {**defaults, **{key: given[key] for key in given.keys()}}  # noqa: SIM118
        if missing := [name for name in names if name not in by_name]:
            raise InputError(f"{what} has no value for {listed(missing)}.")
        columns = [real_array(f"{what}[{shown(name)}]", by_name[name]) for name in names]
        if len({column.shape for column in columns} - {()}) > 1:
            raise InputError(f"the entries of {what} must have the same length.")
        given = np.stack(np.broadcast_arrays(*columns), axis=-1)
    values = real_array(what, given)
    is_point = values.ndim <= 1 and values.size == len(names)
    if is_point or (values.ndim == 1 and len(names) == 1):
        values = values.reshape(1 if is_point else len(values), len(names))
    if values.ndim != 2 or values.shape[1] != len(names):
        raise InputError(f"{what} must have one column for each of {listed(names)}, got shape {values.shape}.")
    if np.isnan(values).any():
        raise InputError(f"{what} is NaN for {shown(names[np.argwhere(np.isnan(values))[0, 1]])}.")
    return values, is_point


def _within_support(name: str, law: Law, values: Array) -> Array:
    low, high = law.support()
    outside = (values < low) | (values > high)
    if outside.any():
        raise InputError(f"input {shown(name)}: {values[outside][0]:g} is outside its range, [{low:g}, {high:g}].")
    return values
