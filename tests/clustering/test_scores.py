import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from threadpoolctl import threadpool_info, threadpool_limits

from fastrse.clustering import scores as module
from fastrse.clustering.scores import row_dependence
from fastrse.errors import InputError, TooLargeError
from tests.kernels import naive_clustering as naive


def sample(m, r, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(m, r)), rng.uniform(0.1, 3, m) * rng.choice([-1, 1], m)


def bundles(m, r, count, gap):
    noise, p = sample(m, r)
    return p[:, None] * sample(count, r, 1)[0][np.arange(m) % count] + gap * noise, p


def expected(phi, p):
    return squareform(naive.scores(phi, p), checks=False)


@pytest.mark.parametrize(("m", "r"), [(2, 1), (7, 3), (40, 131), (1100, 5)])
def test_scores_follow_the_definition(m, r):
    phi, p = sample(m, r)
    np.testing.assert_allclose(row_dependence(phi, p), expected(phi, p), rtol=1e-8)


@pytest.mark.parametrize("value", [1.0, 0.0])
def test_equal_coefficients_give_euclidean_distances_even_if_zero(value):
    phi, _ = sample(30, 8)
    np.testing.assert_allclose(row_dependence(phi, np.full(30, value)), pdist(phi) / np.sqrt(2), rtol=1e-12)


@pytest.mark.parametrize("count", [1, 3, 60])
def test_rows_dependent_to_1e_9_keep_five_digits(count):
    phi, p = bundles(120, 50, count, 1e-9)
    found = squareform(row_dependence(phi, p))
    for i in range(120):
        j = (i + count) % 120
        assert found[i, j] == pytest.approx(naive.precise_score(phi[i], phi[j], p[i], p[j]), rel=1e-5, abs=0)


@pytest.mark.parametrize("gap", 10.0 ** np.arange(-9, 0))
def test_no_degree_of_dependence_falls_between_the_paths(gap):
    phi, p = bundles(150, 20, 3, gap)
    phi += 1e-4 * bundles(150, 20, 6, 0)[0]  # bundles within bundles
    np.testing.assert_allclose(row_dependence(phi, p), expected(phi, p), rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("count", [1, 4])
def test_large_bundles_are_not_worked_pair_by_pair(count, monkeypatch):
    phi, p = bundles(600, 16, count, 1e-9)
    fill, pairs = module.fill_unknown, []

    def counted(tile, *rest):
        pairs.append(np.sum(tile < 0))
        fill(tile, *rest)

    monkeypatch.setattr(module, "fill_unknown", counted)
    np.testing.assert_allclose(row_dependence(phi, p), expected(phi, p), rtol=1e-5)
    assert sum(pairs) < 2 * 600  # the diagonal accounts for 600


def test_zero_and_tiny_coefficients_and_rows_are_scored():
    phi, p = sample(40, 6)
    p[:5], p[5:10], phi[8:14] = 0, p[5:10] * 1e-200, 0
    np.testing.assert_allclose(row_dependence(phi, p), expected(phi, p), rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scores_scale_with_phi_and_not_with_p(scale):
    phi, p = sample(20, 6)
    np.testing.assert_allclose(row_dependence(phi * scale, p / scale), expected(phi, p) * scale, rtol=1e-9)


def test_threads_change_no_bit_and_keep_their_settings(monkeypatch):
    phi, p = sample(1100, 300)
    with threadpool_limits(2):
        before = threadpool_info()
        both = row_dependence(phi, p)
        assert threadpool_info() == before
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with threadpool_limits(1):
        assert np.array_equal(row_dependence(phi, p), both)


def test_any_layout_is_accepted_and_left_alone():
    phi, p = np.asfortranarray(np.arange(12).reshape(4, 3)), np.arange(8.0)[::2]
    np.testing.assert_allclose(row_dependence(phi, p), expected(phi, p))
    assert np.array_equal(p, [0, 2, 4, 6])
    assert row_dependence([[1, 2]], [1]).shape == row_dependence(np.empty((0, 2)), []).shape == (0,)


@pytest.mark.parametrize(
    ("phi", "p", "message"),
    [
        ([1, 2], [1, 1], "phi must be 2-dimensional"),
        ([[1], [2]], [1], "p must have 2 entries"),
        ([[1], [np.nan]], [1, 1], r"phi holds NaN or infinity at \[1, 0\]"),
        ([[np.inf], [1]], [0, 1], "phi holds NaN"),
        ([[1], [2]], [1, np.inf], "p holds NaN"),
    ],
)
def test_bad_input_is_named(phi, p, message):
    with pytest.raises(InputError, match=message):
        row_dependence(phi, p)


def test_too_many_pairs_are_refused():
    with pytest.raises(TooLargeError, match="cluster_outputs"):
        row_dependence(np.ones((2_000_000, 1)), np.ones(2_000_000))
