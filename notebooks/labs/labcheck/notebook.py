"""What every lab sets up in its first cell."""

import warnings

from cycler import cycler
from matplotlib import rcParams

from otuq import UQWarning

from .checker import Checker

# Okabe and Ito's palette, which colour-blind readers can tell apart, in the order of otuq's own plots.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#555555"]


def start(lab: int) -> Checker:
    """Set the style of plots and warnings, and return the checker of that lab."""
    rcParams["axes.prop_cycle"] = cycler(color=COLOURS)
    rcParams["axes.spines.top"] = rcParams["axes.spines.right"] = False
    rcParams["figure.figsize"] = (7, 3.4)
    rcParams["figure.dpi"] = 90
    rcParams["figure.constrained_layout.use"] = True
    rcParams["legend.frameon"] = False
    # Students must see otuq's warnings each time, but the path of the kernel's temporary file tells them nothing.
    warnings.simplefilter("always", UQWarning)
    warnings.showwarning = _show_warning
    return Checker(lab)


def _show_warning(message: Warning | str, category: type[Warning], *_place: object, **_options: object) -> None:
    print(f"{category.__name__}: {message}")
