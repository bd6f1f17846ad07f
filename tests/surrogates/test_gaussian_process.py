"""The likelihood and the posterior of one process, against their definitions."""

import numpy as np
import pytest
from cases import uniforms
from process_cases import matern52
from scipy import optimize, stats

from otuq.surrogates.gaussian_process import (
    FittedProcess,
    Frame,
    Observations,
    ProcessDifferences,
    ProcessValues,
    limits,
    posterior_fits,
)
from otuq.surrogates.kernels import KERNELS


def repeated_runs():
    source = np.random.default_rng(0)
    x = source.random((14, 2))[[*range(14), 0, 0, 3]]
    y = np.sin(4 * x[:, 0]) + x[:, 1] + 0.1 * source.normal(size=17)
    return x, y, Observations.of(Frame(np.zeros(2), np.ones(2), is_linear=True), x, y)


def test_the_likelihood_is_that_of_the_contrasts_of_all_the_runs():
    x, y, observed = repeated_runs()
    contrasts = np.linalg.svd(np.column_stack([np.ones(17), x]))[0][:, 3:]

    def misfit(parameters):
        matrix = matern52(x, x, np.exp(parameters[:2])) + np.exp(parameters[2]) * np.eye(17)
        matrix, seen = contrasts.T @ matrix @ contrasts, contrasts.T @ y
        return -stats.multivariate_normal.logpdf(seen, cov=matrix * (seen @ np.linalg.solve(matrix, seen)) / 14)

    first, second = np.array([-1, 0.5, -4]), np.array([0.3, -0.2, -2])
    ours = [FittedProcess(observed, KERNELS["matern52"], parameters) for parameters in (first, second)]
    assert ours[0].misfit - ours[1].misfit == pytest.approx(misfit(first) - misfit(second), abs=1e-9)
    assert ours[0].gradient() == pytest.approx(optimize.approx_fprime(first, misfit, 1e-6), abs=1e-4)


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_the_gradient_of_the_likelihood_holds_for_every_kernel(kernel):
    observed, parameters = repeated_runs()[2], np.array([-1, 0.5, -4])
    expected = optimize.approx_fprime(parameters, lambda moved: FittedProcess(observed, kernel, moved).misfit, 1e-6)
    assert FittedProcess(observed, kernel, parameters).gradient() == pytest.approx(expected, abs=1e-4)


def test_a_step_is_the_difference_of_two_values():
    observed = repeated_runs()[2]
    fit, x = FittedProcess(observed, KERNELS["matern52"], np.array([-1, 0.5, -4])), uniforms("a", "b").sample(6, seed=0)
    values, steps = (
        ProcessValues(fit, observed.frame.sites(x)),
        ProcessDifferences(fit, *map(observed.frame.sites, (x[:3], x[3:]))),
    )
    weights = np.hstack([-np.eye(3), np.eye(3)])
    assert steps.mean == pytest.approx(weights @ values.mean)
    assert steps.covariance() == pytest.approx(weights @ values.covariance() @ weights.T)
    assert steps.covariance_with(values) == pytest.approx(weights @ values.covariance())
    assert steps.variance() == pytest.approx(steps.covariance().diagonal())


@pytest.mark.statistical
def test_the_chain_of_parameters_follows_their_posterior_on_a_grid():
    x = np.linspace(0, 1, 12)[:, None]
    y = np.sin(5 * x[:, 0]) + 0.1 * np.random.default_rng(0).normal(size=12)
    observed, kernel = Observations.of(Frame.around(x), x, y), KERNELS["matern52"]
    grid = np.stack(np.meshgrid(*np.linspace(*limits(observed), 90).T), axis=-1).reshape(-1, 2)
    weights = np.exp([-FittedProcess(observed, kernel, parameters).misfit for parameters in grid])
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    chain = posterior_fits(FittedProcess(observed, kernel, np.array([-1.0, -4])), True, np.random.default_rng(0))
    drawn = np.array([next(chain).parameters for _ in range(1500)])
    # Four standard errors, if one draw in ten is independent.
    assert (np.abs(drawn.mean(axis=0) - mean) < 4 * sd / np.sqrt(150)).all()
