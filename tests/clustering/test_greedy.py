import numpy as np
import pytest

from fastrse.clustering import greedy
from tests.kernels import naive_clustering as naive


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    return rng.normal(size=(600, 3)), rng.uniform(0.5, 2, 600)


@pytest.mark.parametrize("theta", [0.0, 0.4, 1.5, 100.0])
@pytest.mark.parametrize("streamed", [False, True])
def test_a_pass_matches_its_naive_twin(rows, theta, streamed, monkeypatch):
    if streamed:
        monkeypatch.setattr(greedy, "ALL_PAIRS", 0)
    assert np.array_equal(
        greedy.GreedyGroup(*rows).at(theta).labels, naive.greedy(naive.scores(*rows), theta)
    )


def test_a_pass_knows_the_range_of_theta_that_repeats_it(rows):
    group = greedy.GreedyGroup(*rows)
    labels, diameter, refused = group.at(1.0)
    assert diameter == pytest.approx(naive.scores(*rows)[labels[:, None] == labels].max())
    for theta in (diameter, np.nextafter(refused, 0)):
        assert np.array_equal(group.at(theta).labels, labels)
    for theta in (np.nextafter(diameter, 0), refused):
        assert not np.array_equal(group.at(theta).labels, labels)
