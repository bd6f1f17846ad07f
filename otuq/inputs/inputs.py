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
from otuq._base.formatting import Grid, exact, near, number, with_unit
from otuq._base.limits import check_size
from otuq._base.openturns_bridge import quiet_log
from otuq._base.seeds import Seed, resolve_seed
from otuq._base.validation import Array, finite, name_list, one_of, shown, unit_table, whole
from otuq.inputs.conversion import as_law
from otuq.inputs.dependence import Group, joint_copula, read_groups
from otuq.inputs.designs import DESIGNS, Design, level_blocks
from otuq.inputs.distribution import Law
from otuq.inputs.transforms import StandardSpace, Transform

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Inputs:
    """Named inputs. Each is an OpenTURNS law, a SciPy law or a constant.

    Inputs are independent unless one of these is given:

    - `rank_correlation={("A", "B"): 0.5}`: Spearman's correlations, through a normal copula;
    - `correlation=`, in the same form: Pearson's, through Nataf's fictive correlations;
    - `copula=`: an OpenTURNS copula over the random inputs in their order, or `{("A", "B"): copula}` over some.

    `units` maps names to the texts that tables and plots show. Nothing is converted.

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
        return {name: ends[0] for name, law in self._laws.items() if (ends := law.support())[0] == ends[1]}

    @property
    def random_names(self) -> list[str]:
        """The names of the inputs that vary, in the order of the axes of standard space."""
        constants = self.constants
        return [name for name in self._laws if name not in constants]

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
        """A copy in which these inputs are constants. The others keep their laws: they are not conditioned."""
        fixed = copy.copy(self)
        fixed._laws = dict(self._laws)
        for name, value in values.items():
            fixed._laws[one_of("input", name, self._laws)] = as_law(finite(f"input {shown(name)}", value))
        groups = (group.restricted([name for name in group.names if name not in values]) for group in self._groups)
        fixed._groups = tuple(group for group in groups if group is not None)
        return fixed

    def sample(self, n: int, design: Design = "random", seed: Seed = None) -> Array:
        """An (n, d) array of input values. A larger random or Sobol design begins with the same rows."""
        n = whole("n", n)
        check_size(n, len(self._laws))
        x, start = np.empty((n, len(self._laws))), 0
        for block in self.sample_blocks(n, design, resolve_seed(seed)):
            x[start : start + len(block)] = block
            start += len(block)
        return x

    def sample_blocks(self, n: int, design: Design, seed: int) -> Iterator[Array]:
        """The rows of `sample`, a block at a time, for a design too large to keep."""
        axis = {name: index for index, name in enumerate(self.random_names)}
        ties = [([axis[name] for name in group.names], group.copula) for group in self._groups]
        for levels in level_blocks(one_of("design", design, DESIGNS), n, len(axis), ties, seed):
            yield self.at_levels(levels)

    def at_levels(self, levels: Array) -> Array:
        """Rows of all the inputs, from rows of the probability levels of the random ones."""
        by_input = dict(zip(self.random_names, levels.T.copy(), strict=True))
        x = np.empty((len(self._laws), len(levels)))
        for row, (name, law) in enumerate(self._laws.items()):
            x[row] = law.ppf(by_input[name]) if name in by_input else law.support()[0]
            if not np.isfinite(x[row]).all():
                raise InputError(f"input {shown(name)}: {law.describe()} gives values that are not finite.")
        return x.T

    def with_constants(self, values: Array) -> Array:
        """Rows of all the inputs, from rows of the values of the random ones."""
        constants = self.constants
        x = np.tile([constants.get(name, 0.0) for name in self._laws], (*values.shape[:-1], 1))
        x[..., [name not in constants for name in self._laws]] = values
        return x

    def standard_space(self, transform: Transform = "auto", order: Sequence[str] | None = None) -> StandardSpace:
        """The transform to standard space as an object, with its `kind` and the `distribution` that it leads to."""
        return StandardSpace(self._laws, self.constants, self._groups, transform, order)

    def to_standard(
        self, x: ArrayLike | Mapping[str, ArrayLike], transform: Transform = "auto", order: Sequence[str] | None = None
    ) -> Array:
        """Map input values (a point, rows, or a dict by name) to standard space, where constants have no axis.

        `"nataf"` needs an elliptical copula, and under Student's it is the generalised transform, to a spherical
        Student law. `"rosenblatt"` always leads to independent standard normal variables; it conditions each input on
        those before it in `order`, which changes the map but not the order of the axes. `"auto"` takes Nataf's
        transform where it exists.
        """
        return self.standard_space(transform, order).to_standard(x)

    def from_standard(
        self, u: ArrayLike | Mapping[str, ArrayLike], transform: Transform = "auto", order: Sequence[str] | None = None
    ) -> Array:
        """The inverse of `to_standard`, with the constants filled in."""
        return self.standard_space(transform, order).from_standard(u)

    def plot(self, name: str, ax: Axes | None = None) -> Axes:
        """Draw the law of one input."""
        ax = self._laws[one_of("input", name, self._laws)].plot(ax)
        ax.set_xlabel(plotting.label(name, self._units))
        return ax

    def table(self) -> Grid:
        """One row for each input: its law, mean and standard deviation."""
        rows, constants = [], self.constants
        for name, law in self._laws.items():
            label = with_unit(name, self._units)
            if name in constants:
                rows.append([label, "constant", exact(constants[name]), "0"])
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


def require_inputs(inputs: object) -> Inputs:
    """`inputs`, which must be an `Inputs`."""
    if not isinstance(inputs, Inputs):
        advice = " Wrap the dict: uq.Inputs({...})." if isinstance(inputs, Mapping) else ""
        raise InputError(f"inputs must be a uq.Inputs, got {shown(inputs)}.{advice}")
    return inputs


def require_random_names(inputs: object) -> list[str]:
    """The names of the inputs that vary, of which there must be one at least."""
    if not (names := require_inputs(inputs).random_names):
        raise InputError("every input is a constant, so there is no effect to measure. Give one of them a law.")
    return names
