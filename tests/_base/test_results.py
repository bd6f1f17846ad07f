"""Tables of runs, noisy models, plots, and what the library loads."""

import itertools
import subprocess
import sys

import numpy as np
import openturns as ot
import pytest
from contract_cases import problem

import otuq as uq


def test_a_noisy_model_repeats_with_its_seed_and_differs_with_another():
    def noise(seed):
        return uq.simulate(
            lambda k: np.random.normal() + ot.Normal().getRealization()[0], problem(k=3), n=5, seed=seed
        ).y

    assert np.array_equal(noise(0), noise(0))
    assert len({*noise(0), *noise(1)}) == 10


def test_runs_are_read_only_copies_that_become_a_data_frame():
    x = np.array([[1.0, 2.0], [3.0, 4.0]])
    runs = uq.Runs(x, [5, np.inf], input_names=["a", "b"], output_names=["S"])
    x[0, 0] = 99
    with pytest.raises(ValueError, match="read-only"):
        runs.y[0] = 0
    frame = runs.to_frame()
    assert frame.fillna(-1).to_dict("list") == {"a": [1, 3], "b": [2, 4], "S": [5, -1]}
    assert uq.Runs(frame[["b", "a"]], frame["S"]).input_names == ["b", "a"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1]), "x has 2 rows and y has 1"),
        (([1, np.nan], [1, 2]), "input 'x1' is nan in run 2"),
        (([1], [1], ["a", "b"]), "2 names, for 1 column"),
        (([1], [1], ["a"], ["a"]), "both an input and an output"),
        ((["1"], [1]), "real numbers"),
    ],
)
def test_a_bad_table_of_runs_is_refused(arguments, message):
    with pytest.raises(uq.InputError, match=message):
        uq.Runs(*arguments)


@pytest.mark.integration
def test_using_the_library_imports_no_plotting_and_no_spreadsheet_library():
    program = (
        "import sys, otuq as uq; [getattr(uq, name) for name in uq.__all__];"
        "print(uq.propagate('x', uq.Inputs({'x': uq.laws.normal(mean=0, sd=1)})), file=sys.stderr);"
        "print([name for name in ('matplotlib', 'pandas', 'openpyxl', 'scipy.stats') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "[]\n"


@pytest.mark.parametrize(("mean", "sd"), [(-1.67e-3, 3e-6), (0, 1), (2.1e11, 1e9), (100000.02, 0.05), (123456, 9000)])
def test_the_ticks_of_a_histogram_do_not_overlap(mean, sd):
    ax = uq.propagate("x", uq.Inputs({"x": uq.laws.normal(mean=mean, sd=sd)}), seed=1).plot()
    ax.figure.draw_without_rendering()
    boxes = [tick.get_window_extent() for tick in ax.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_effects_are_drawn_with_the_unit_of_the_output_and_shares_without():
    model = uq.Model(lambda x: [x[0], x[1]], output_names=["H"], units={"H": "m"})
    assert uq.morris(model, problem(), seed=1).plot().get_ylabel() == "μ*, for H (m)"
    assert uq.factorial(model, problem()).plot().get_ylabel() == "effect, for H (m)"
    assert uq.sobol(model, problem(), seed=1).plot().get_ylabel() == "total index, for H"
