import numpy as np
import pytest
from scipy import special, stats

from otuq.inputs.normal_mixture import MixtureCopula, NormalMixture

COVARIANCES = np.array([[[1, 0.8, 0], [0.8, 1, 0.2], [0, 0.2, 1]], [[0.3, -0.2, 0], [-0.2, 0.5, 0], [0, 0, 2]]])
MIXTURE = NormalMixture(np.array([0.3, 0.7]), np.array([[0.0, 0, 0], [3, -1, 1]]), COVARIANCES)


def test_the_transforms_and_the_density_are_those_of_openturns():
    copula, u = MixtureCopula(MIXTURE), np.random.default_rng(0).normal(0, 1.5, (20, 3))
    below, above = copula.from_normal(u)
    assert copula.to_normal(below, above) == pytest.approx(u, abs=1e-4)
    theirs = copula.to_openturns()
    assert np.exp(copula.log_density(below, above)) == pytest.approx(np.ravel(theirs.computePDF(below)), rel=1e-3)
    second = [theirs.computeConditionalCDF(row[1], row[:1]) for row in below]
    assert special.ndtr(u[:, 1]) == pytest.approx(second, abs=1e-6)


def test_its_draws_have_uniform_margins():
    source = np.random.default_rng(0)
    below, _ = MixtureCopula(MIXTURE).draw(source.random((20_000, 3)), source)
    assert min(stats.kstest(column, "uniform").pvalue for column in below.T) > 1e-4


def test_the_fit_finds_the_components_and_no_more():
    source = np.random.default_rng(0)
    normals = source.standard_normal((5000, 3))
    found = NormalMixture.fitted(MIXTURE.from_draws(source.random(5000), normals), 5000)
    assert found.means[np.argsort(found.weights)] == pytest.approx(MIXTURE.means, abs=0.1)
    assert len(NormalMixture.fitted(normals, 5000).weights) == 1
