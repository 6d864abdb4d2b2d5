import numpy as np
import pytest
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

from fastrse.clustering.blocks import two_level_merges
from fastrse.clustering.dendrogram import flat_labels, linkage, numbered
from fastrse.errors import InputError
from tests.kernels import naive_clustering as naive

each_method = pytest.mark.parametrize("method", list(naive.POOL))


@each_method
@pytest.mark.parametrize("m", [2, 3, 65, 701])
def test_without_ties_the_result_is_scipys(method, m):
    s = np.random.default_rng(m).random(m * (m - 1) // 2)
    before = s.copy()
    np.testing.assert_allclose(linkage(s, method), hierarchy.linkage(s, method), rtol=1e-12)
    assert np.array_equal(s, before)


@each_method
@pytest.mark.parametrize("levels", [1, 2, 3, 10])
def test_with_ties_every_merge_joins_a_closest_pair(method, levels):
    rng = np.random.default_rng(levels)
    for m in (4, 9, 20, 33):
        for s in (0.1 * rng.integers(levels, size=m * (m - 1) // 2), np.full(m * (m - 1) // 2, 0.1 * levels)):
            Z = linkage(s, method)
            naive.check_linkage(Z, s, method)
            assert hierarchy.is_valid_linkage(Z)
            assert np.all(np.diff(Z[:, 2]) >= 0)


@each_method
def test_a_chain_through_every_item_works(method):
    s = pdist(0.9 ** np.arange(100.0)[:, None])
    np.testing.assert_allclose(linkage(s, method), hierarchy.linkage(s, method), rtol=1e-12)


def test_one_item_has_no_merges():
    assert linkage([]).shape == (0, 4)


@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0])
@each_method
def test_a_bad_score_is_found_wherever_it_is(value, method):
    for at in range(21):
        s = np.random.default_rng(at).random(21)
        s[at] = value
        with pytest.raises(InputError, match=rf"holds {value} at \[{at}\]"):
            linkage(s, method)


@pytest.mark.parametrize(
    ("s", "method", "message"),
    [([1, 2], "single", "one per pair"), (np.eye(3), "single", "1-dimensional"), ([1], "ward", "method")],
)
def test_bad_input_is_named(s, method, message):
    with pytest.raises(InputError, match=message):
        linkage(s, method)


@each_method
def test_two_levels_give_the_true_distance_of_every_merge(method):
    rng = np.random.default_rng(0)
    phi, p = rng.normal(size=(1100, 4)), rng.uniform(0.5, 2, 1100) * rng.choice([-1, 1], 1100)
    square = naive.scores(phi, p)
    merges = two_level_merges(phi, p, method, 150, 90)
    children, sizes = numbered(merges.pairs, 1100)
    assert sizes[-1] == 1100
    level = [0.0] * 1100
    for (a, b), (left, right) in zip(children, naive.sides(children, 1100), strict=True):
        level.append(max(naive.POOL[method](square[np.ix_(left, right)]), level[a], level[b]))
    np.testing.assert_allclose(merges.height, level[1100:], rtol=1e-8)  # for "complete", the diameters


def test_two_levels_recover_clusters_that_the_blocks_split():
    rng = np.random.default_rng(1)
    truth, p = np.arange(700) % 7, rng.uniform(0.5, 2, 700)
    phi = p[:, None] * rng.normal(size=(7, 10))[truth] + 1e-9 * rng.normal(size=(700, 10))
    children, _ = numbered(two_level_merges(phi, p, "complete", 64, 40).pairs, 700)
    assert np.array_equal(flat_labels(children, 700, np.arange(693)), truth)
