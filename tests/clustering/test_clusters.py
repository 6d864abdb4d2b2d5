import pickle

import numpy as np
import pytest
import scipy.linalg as la

from fastrse.clustering.clusters import ALGORITHMS, aggregation_matrix, approximation, cluster_outputs
from fastrse.clustering.factor import gramian_factor
from fastrse.clustering.forest import build_forest
from fastrse.errors import InputError
from fastrse.grid.build import swing_model
from fastrse.grid.load import load_grid
from fastrse.model import LinearModel
from tests.kernels import naive_clustering as naive

KINDS = (slice(0, 24), slice(24, 48))
each_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


@pytest.fixture(scope="module")
def model():
    return swing_model(load_grid("rts24"))


@pytest.fixture(scope="module")
def scenario(model):
    """The paper's: +0.1 pu at bus 3 from 20 s to 200 s, without noise."""
    n = len(model.states)
    loaded = np.zeros((n + 1, n + 1))
    loaded[:n, :n], loaded[:n, n] = model.A.toarray(), model.B.toarray()[:, model.inputs.index("load:3")]
    step, x, frames = la.expm(loaded / 30), np.zeros(n + 1), []
    for k in range(9000):
        x[n] = 0.1 * (600 <= k < 6000)
        x = step @ x
        frames.append(x[:n].copy())
    return np.array(frames) @ model.C.T


def errors(y, kept):
    return [la.norm((y - kept)[:, kind]) / la.norm(y[:, kind]) for kind in KINDS]


def test_21_clusters_keep_the_papers_scenario_within_7_per_cent(model, scenario):
    c = cluster_outputs(model, n_clusters=21)
    assert max(errors(scenario, (c.matrix.T @ c.matrix @ scenario.T).T)) <= 0.07
    assert c.factor == "exact"


def test_the_printed_gramian_does_worse(model, scenario):
    c = cluster_outputs(model, n_clusters=21, gramian="observability")
    assert max(errors(scenario, scenario @ c.matrix.T @ c.matrix)) > 0.07


def test_a_sketch_says_so(model):
    assert cluster_outputs(model, n_clusters=21, factor="sketch").factor == "sketch"


def test_one_forest_serves_every_count(model, scenario):
    forest, y = build_forest(model, gramian_factor(model)), scenario[::50]
    for count in (2, 21, 48):
        matrix = cluster_outputs(model, n_clusters=count).matrix
        np.testing.assert_allclose(approximation(forest, count, y), y @ matrix.T @ matrix, atol=1e-15)


@each_algorithm
def test_every_count_is_met_with_orthonormal_rows_that_keep_the_steady_state(model, algorithm):
    steady = model.C @ la.null_space(model.A.toarray())[:, 0]
    for count in range(2, 49):
        c = cluster_outputs(model, n_clusters=count, algorithm=algorithm)
        assert set(c.labels) == set(range(count))
        assert not set(c.labels[:24]) & set(c.labels[24:])
        np.testing.assert_allclose((c.matrix @ c.matrix.T).toarray(), np.eye(count), atol=1e-14)
        np.testing.assert_allclose(c.matrix.T @ c.matrix @ steady, steady, rtol=1e-6)


@each_algorithm
@pytest.mark.parametrize("seed", range(8))
def test_each_cluster_meets_the_h2_bound(algorithm, seed):
    rng = np.random.default_rng(seed)
    weights = rng.random((6, 6))
    A = weights - np.diag(weights.sum(axis=1) + seed % 2)  # with a zero mode, or without
    model = LinearModel(A, rng.normal(size=(6, 3)), rng.normal(size=(30, 6)))
    phi = gramian_factor(model)
    phi /= np.sqrt(np.sum(phi**2) / 30)
    for rule in ({"theta": rng.uniform(0.2, 1)}, {"n_clusters": 8}, {"trusted": rng.random(30) < 0.7}):
        c = cluster_outputs(model, algorithm=algorithm, **rule)
        lost, p = phi - c.matrix.T @ c.matrix @ phi, c.matrix.sum(axis=0)
        for k in range(c.labels.max() + 1):
            rows = c.labels == k
            square = naive.scores(phi[rows], p[rows])
            error = np.sum(lost[rows] ** 2)
            assert square.max() <= c.theta + 1e-12
            assert error == pytest.approx(np.sum(square**2 * p[rows] ** 2), abs=1e-14)
            assert error <= c.theta**2 * (rows.sum() - 1) + 1e-12


@each_algorithm
@pytest.mark.parametrize("share", [0.2, 0.5, 0.9, 1.0])
def test_every_cluster_holds_a_trusted_sensor(model, algorithm, share):
    trusted = np.random.default_rng(0).random(48) < share
    c = cluster_outputs(model, trusted=np.array(model.sensors)[trusted], algorithm=algorithm)
    assert set(c.labels[trusted]) == set(c.labels)
    assert (c.theta == 0) == trusted.all()


def test_the_reported_theta_gives_the_same_clusters(model):
    for linkage in naive.POOL:
        c = cluster_outputs(model, n_clusters=12, linkage=linkage)
        assert np.array_equal(cluster_outputs(model, theta=c.theta, linkage=linkage).labels, c.labels)


@pytest.mark.parametrize("dense", [False, True])
def test_the_augmented_matrix_replaces_the_attacked_rows(model, dense):
    C = model.C.toarray()
    if dense:
        model = LinearModel(model.A, model.B, C, sensors=model.sensors)
    c = pickle.loads(pickle.dumps(cluster_outputs(model, n_clusters=6)))
    found, Pi = c.augmented_matrix(["omega:3", "power:3"]), c.matrix.toarray()
    C[[2, 26]] = (Pi.T @ Pi @ C)[[2, 26]]
    np.testing.assert_allclose(found if dense else found.toarray(), C, atol=1e-15)


def test_pi_stores_one_number_per_sensor_whatever_its_scale():
    matrix = aggregation_matrix(np.arange(50_000) % 5000, np.full(50_000, 1e200))
    np.testing.assert_allclose(matrix.data, np.full(50_000, 0.1**0.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one"),
        ({"theta": 0.1, "n_clusters": 3}, "exactly one"),
        ({"n_clusters": 1}, "at least 2"),
        ({"n_clusters": 49}, "at most 48"),
        ({"n_clusters": 2.5}, "whole number"),
        ({"theta": -1}, "theta must be at least 0"),
        ({"theta": np.nan}, "finite"),
        ({"trusted": ["omega:1"]}, "no trusted sensor can share a cluster with power:1"),
        ({"trusted": []}, "no trusted sensor"),
        ({"trusted": ["omega:99"]}, "unknown sensor"),
        ({"theta": 1, "algorithm": "kmeans"}, "algorithm"),
        ({"theta": 1, "algorithm": "greedy", "linkage": "single"}, "agglomerative"),
    ],
)
def test_bad_input_is_named(model, arguments, message):
    with pytest.raises(InputError, match=message):
        cluster_outputs(model, **arguments)
