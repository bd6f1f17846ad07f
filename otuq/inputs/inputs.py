"""The uncertain inputs of a study: their names, their laws and their dependence."""

from __future__ import annotations

import copy
import html
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import openturns as ot
from numpy.typing import ArrayLike

from otuq._base import plotting
from otuq._base.errors import InputError, concerning
from otuq._base.formatting import Grid, exact, interval, near, number, with_unit
from otuq._base.limits import check_size
from otuq._base.openturns_bridge import quiet_log
from otuq._base.seeds import Seed, resolve_seed
from otuq._base.validation import Array, finite, listed, name_list, one_of, shown, unit_table, whole
from otuq.inputs.conversion import as_law
from otuq.inputs.copulas import SMALLEST_LEVEL
from otuq.inputs.dependence import Group, joint_copula, read_groups, refuse_dependent_intervals, without_constants
from otuq.inputs.designs import DESIGNS, Design, level_blocks
from otuq.inputs.distribution import Law, both_tails
from otuq.inputs.imprecise import USE_A_RANGE, ImpreciseLaw
from otuq.inputs.transforms import StandardSpace, Transform, as_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Inputs:
    """Named uncertain inputs. They are independent unless one of the three kinds of dependence is given.

    Parameters
    ----------
    laws
        By name, an OpenTURNS law, a SciPy law, an exact law or a constant.
    rank_correlation
        Spearman's correlations, as `{("A", "B"): 0.5}` or a matrix, through a normal copula.
    correlation
        Pearson's correlations, in the same forms, through Nataf's fictive correlations.
    copula
        An OpenTURNS copula over the random inputs in their order, or `{("A", "B"): copula}` over some.
    units
        By name, the text that tables and plots show. Nothing is converted.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=1), "S": uq.laws.uniform(low=0, high=2), "g": 9.81})
    >>> inputs.names, inputs.sample(100, design="lhs", seed=1).shape
    (['R', 'S', 'g'], (100, 3))
    """

    def __init__(
        self,
        laws: Mapping[str, Any],
        *,
        rank_correlation: Any = None,
        correlation: Any = None,
        copula: Any = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        if not isinstance(laws, Mapping) or not laws:
            raise InputError(f"Inputs needs a dict from names to laws, with one input at least; got {shown(laws)}.")
        self._laws: dict[str, Law] = {}
        for name in name_list("inputs", laws):
            with concerning(f"input {shown(name)}"):
                self._laws[name] = as_law(laws[name])
        self._units = unit_table(units, self.names)
        self._groups = read_groups(self._laws, self.constants, rank_correlation, correlation, copula)

    @property
    def names(self) -> list[str]:
        """The names, constants included, in the order of the columns of every table."""
        return list(self._laws)

    @property
    def laws(self) -> dict[str, Law]:
        """The law of each input, with SciPy's methods."""
        return dict(self._laws)

    @property
    def units(self) -> dict[str, str]:
        """The units that were given, by name."""
        return dict(self._units)

    @property
    def constants(self) -> dict[str, float]:
        """The value of each constant input."""
        supports = {name: law.support() for name, law in self._laws.items()}
        return {name: low for name, (low, high) in supports.items() if low == high}

    @property
    def random_names(self) -> list[str]:
        """The names of the inputs that vary, in the order of the axes of standard space."""
        constants = self.constants
        return [name for name in self._laws if name not in constants]

    @property
    def imprecise(self) -> dict[str, ImpreciseLaw]:
        """The inputs that are intervals, or whose laws have a range for a parameter."""
        return {name: law for name, law in self._laws.items() if isinstance(law, ImpreciseLaw)}

    @property
    def groups(self) -> tuple[Group, ...]:
        """The groups of inputs that depend on each other; empty for independent inputs."""
        return self._groups

    @property
    def distribution(self) -> Any:
        """The joint law as an `ot.JointDistribution`, with one dimension for each of `names`."""
        with quiet_log():
            joint = ot.JointDistribution(
                [law.ot for law in self._laws.values()], joint_copula(self.names, self._groups)
            )
        joint.setDescription(self.names)
        return joint

    def fix(self, /, **values: float) -> Inputs:
        """Make some inputs constants. The others keep their laws: they are not conditioned.

        Parameters
        ----------
        **values
            By name, the value of each input to fix.

        Returns
        -------
        Inputs
            A copy with those constants.
        """
        return self.replace(**{name: finite(f"input {shown(name)}", value) for name, value in values.items()})

    def replace(self, /, **laws: Any) -> Inputs:
        """Give some inputs other laws, and keep the order, the units and the dependence as it was stated.

        A copula stays the same. Stated correlations stay the same too, so their normal copula is computed again, and
        those that the new laws cannot reach are refused. An input that becomes a constant loses its dependence.

        Parameters
        ----------
        **laws
            By name, the new law or constant.

        Returns
        -------
        Inputs
            A copy with those laws.

        Examples
        --------
        >>> import otuq as uq
        >>> unit = uq.laws.uniform(low=0, high=1)
        >>> inputs = uq.Inputs({"R": unit, "S": unit}, correlation={("R", "S"): 0.5})
        >>> inputs.replace(S=uq.laws.gumbel(mean=2, sd=1)).dependence()
        ['R, S: Pearson correlation 0.5']
        """
        changed = copy.copy(self)
        changed._laws = dict(self._laws)
        for name, law in laws.items():
            one_of("input", name, self._laws)
            with concerning(f"input {shown(name)}"):
                changed._laws[name] = as_law(law)
        groups: list[Group] = []
        for group in without_constants(self._groups, changed.constants):
            groups += [group] if laws.keys().isdisjoint(group.names) else group.with_laws(changed._laws)
        changed._groups = tuple(groups)
        refuse_dependent_intervals(changed._laws, changed._groups)
        return changed

    def __or__(self, other: Inputs | Mapping[str, Any]) -> Inputs:
        """The inputs of both, each with its dependence. A name that both have takes the law of the second."""
        if not isinstance(other, Inputs | Mapping):
            return NotImplemented
        second = other if isinstance(other, Inputs) else Inputs(other)
        tied = [name for group in second._groups for name in group.names]
        first = self.replace(**{name: law for name, law in second._laws.items() if name in self._laws})
        # An input is in one group at most, so it leaves that of the first.
        groups = without_constants(first._groups, tied)
        return first._changed(first._laws | second._laws, first._units | second._units, (*groups, *second._groups))

    def __ror__(self, other: Mapping[str, Any]) -> Inputs:
        return Inputs(other) | self if isinstance(other, Mapping) else NotImplemented

    def _changed(self, laws: dict[str, Law], units: dict[str, str], groups: Sequence[Group]) -> Inputs:
        changed = copy.copy(self)
        changed._laws, changed._units, changed._groups = laws, units, tuple(groups)
        return changed

    def logpdf(self, x: ArrayLike | Mapping[str, ArrayLike]) -> Any:
        """The logarithm of the joint density: that of each law, plus that of each copula.

        At an atom, the mass stands for the density. So a constant adds 0 at its value, and rules out any other.
        Inputs that depend on others must be continuous.

        Parameters
        ----------
        x
            One point, rows of points, or a dict by name, in which constants may be left out.

        Returns
        -------
        float or array
            The logarithm at each point; minus infinity where the inputs are impossible.

        Examples
        --------
        >>> import otuq as uq
        >>> inputs = uq.Inputs({"a": uq.laws.exponential(rate=1), "b": uq.laws.uniform(low=0, high=1), "g": 9.81})
        >>> inputs.logpdf({"a": [2, -1], "b": 0.5}).tolist()
        [-2.0, -inf]
        """
        rows, is_point = as_rows("x", x, self.names, self.constants)
        columns = dict(zip(self._laws, rows.T, strict=True))
        constants = self.constants
        logs = np.array([self._laws[name].log_likelihood(columns[name]) for name in self.random_names])
        logs = logs.reshape(len(self._laws) - len(constants), len(rows))
        is_possible = (logs > -np.inf).all(axis=0)
        for name, value in constants.items():
            is_possible &= columns[name] == value
        total = logs[:, is_possible].sum(axis=0)
        for group in self._groups:
            if stepped := [name for name in group.names if not self._laws[name].is_continuous]:
                raise InputError(f"{listed(stepped)} has atoms and depends on other inputs, so there is no density.")
            if total.size:
                tails = [both_tails(self._laws[n], columns[n][is_possible], SMALLEST_LEVEL) for n in group.names]
                below, above = np.stack(tails, axis=-1)
                with np.errstate(all="ignore"):
                    total += group.copula.log_density(below, above)
        found = np.full(len(rows), -np.inf)
        # NaN comes from scores that overflow, on the very edge of a support.
        found[is_possible] = np.where(np.isnan(total), -np.inf, total)
        return float(found[0]) if is_point else found

    def sample(self, n: int, design: Design = "random", seed: Seed = None) -> Array:
        """Draw a design of experiments. A larger random or Sobol design begins with the same rows.

        Parameters
        ----------
        n
            The number of rows.
        design
            "random", "lhs" for a Latin hypercube, or "sobol" for a scrambled Sobol sequence.
        seed
            Makes the draw repeatable.

        Returns
        -------
        array
            Shape (n, d), with a column for each of `names`.
        """
        n = whole("n", n)
        check_size(n, len(self._laws))
        x = np.empty((n, len(self._laws)))
        start = 0
        for block in self.sample_blocks(n, design, resolve_seed(seed)):
            x[start : start + len(block)] = block
            start += len(block)
        return x

    def sample_blocks(self, n: int, design: Design, seed: int) -> Iterator[Array]:
        """Draw a design that is too large to keep.

        Parameters
        ----------
        n, design, seed
            As for `sample`.

        Returns
        -------
        iterator
            The rows of `sample`, a block at a time.
        """
        axis = {name: index for index, name in enumerate(self.random_names)}
        ties = [([axis[name] for name in group.names], group.copula) for group in self._groups]
        for levels in level_blocks(one_of("design", design, DESIGNS), n, len(axis), ties, seed):
            yield self.at_levels(levels)

    def at_levels(self, levels: Array) -> Array:
        """Map probability levels to input values, through the quantiles of each law.

        Parameters
        ----------
        levels
            Rows with a column for each of `random_names`.

        Returns
        -------
        array
            Rows with a column for each of `names`.
        """
        by_input = dict(zip(self.random_names, levels.T.copy(), strict=True))
        x = np.empty((len(self._laws), len(levels)))
        for row, (name, law) in enumerate(self._laws.items()):
            x[row] = law.ppf(by_input[name]) if name in by_input else law.support()[0]
            if not np.isfinite(x[row]).all():
                raise InputError(f"input {shown(name)}: {law.describe()} gives values that are not finite.")
        return x.T

    def with_constants(self, values: Array) -> Array:
        """Put the constants among the values of the random inputs.

        Parameters
        ----------
        values
            Rows with a column for each of `random_names`.

        Returns
        -------
        array
            Rows with a column for each of `names`.
        """
        constants = self.constants
        x = np.tile([constants.get(name, 0.0) for name in self._laws], (*values.shape[:-1], 1))
        x[..., [name not in constants for name in self._laws]] = values
        return x

    def standard_space(self, transform: Transform = "auto", order: Sequence[str] | None = None) -> StandardSpace:
        """The transform to standard space, where constants have no axis.

        Parameters
        ----------
        transform
            `"nataf"` needs an elliptical copula, and under Student's it is the generalised transform, to a spherical
            Student law. `"rosenblatt"` always leads to independent standard normal variables. `"auto"` takes Nataf's
            transform where it exists.
        order
            The order in which Rosenblatt's transform conditions the inputs. It does not change that of the axes.

        Returns
        -------
        StandardSpace
            The transform, with its `kind` and the `distribution` that it leads to.
        """
        return StandardSpace(self._laws, self.constants, self._groups, transform, order)

    def to_standard(
        self, x: ArrayLike | Mapping[str, ArrayLike], transform: Transform = "auto", order: Sequence[str] | None = None
    ) -> Array:
        """Map input values to standard space.

        Parameters
        ----------
        x
            One point, rows of points, or a dict by name.
        transform, order
            As for `standard_space`.

        Returns
        -------
        array
            The point or the rows, with an axis for each of `random_names`.
        """
        return self.standard_space(transform, order).to_standard(x)

    def from_standard(
        self, u: ArrayLike | Mapping[str, ArrayLike], transform: Transform = "auto", order: Sequence[str] | None = None
    ) -> Array:
        """Map points of standard space to input values.

        Parameters
        ----------
        u
            One point, rows of points, or a dict by name.
        transform, order
            As for `standard_space`.

        Returns
        -------
        array
            The point or the rows, with the constants filled in.
        """
        return self.standard_space(transform, order).from_standard(u)

    def plot(self, name: str, ax: Axes | None = None) -> Axes:
        """Draw the law of one input.

        Parameters
        ----------
        name
            The input.
        ax
            The axes to draw on; by default, new ones.

        Returns
        -------
        Axes
            Those axes.
        """
        ax = self._laws[one_of("input", name, self._laws)].plot(ax)
        ax.set_xlabel(plotting.label(name, self._units))
        return ax

    def table(self) -> Grid:
        """One row for each input: its law, mean and standard deviation."""
        rows = []
        constants = self.constants
        for name, law in self._laws.items():
            label = with_unit(name, self._units)
            if name in constants:
                rows.append([label, "constant", exact(constants[name]), "0"])
            elif isinstance(law, ImpreciseLaw):
                ranges = law.moment_ranges()
                cells = [number(low) if np.isclose(low, high, atol=0) else interval(low, high) for low, high in ranges]
                rows.append([label, law.describe(), *cells])
            else:
                sd = law.std()
                rows.append([label, law.describe(), near(law.mean(), sd), number(sd)])
        return Grid(["input", "law", "mean", "sd"], rows)

    def dependence(self) -> list[str]:
        """The dependence as it was stated, one line for each pair or group."""
        return [line for group in self._groups for line in group.describe()]

    def __repr__(self) -> str:
        return "\n".join([self.table().text(), *self.dependence()])

    def _repr_html_(self) -> str:
        return self.table().html() + "".join(f"<p>{html.escape(line)}</p>" for line in self.dependence())


def with_groups(inputs: Inputs, groups: Sequence[Group]) -> Inputs:
    """The same inputs, with this dependence in place of their own."""
    return inputs._changed(inputs.laws, inputs.units, groups)


def require_inputs(inputs: object, may_be_imprecise: bool = False) -> Inputs:
    """`inputs`, which must be an `Inputs`."""
    if not isinstance(inputs, Inputs):
        advice = " Wrap the dict: uq.Inputs({...})." if isinstance(inputs, Mapping) else ""
        raise InputError(f"inputs must be a uq.Inputs, got {shown(inputs)}.{advice}")
    if inputs.imprecise and not may_be_imprecise:
        raise InputError(
            f"there is no one answer, since only ranges are given for {listed(inputs.imprecise)}. {USE_A_RANGE}"
        )
    return inputs


def require_random_names(inputs: object) -> list[str]:
    """The names of the inputs that vary, of which there must be one at least."""
    names = require_inputs(inputs).random_names
    if not names:
        raise InputError("every input is a constant, so there is no effect to measure. Give one of them a law.")
    return names
