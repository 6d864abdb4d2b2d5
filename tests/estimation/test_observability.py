import numpy as np
import pytest
import scipy.linalg as la

import fastrse as rse
from tests.estimation import support


@pytest.mark.parametrize("seed", range(10))
def test_the_rank_is_that_of_a_disguised_kalman_decomposition(seed):
    random = np.random.default_rng(seed)
    n, seen = 30, int(random.integers(1, 30))
    A = random.standard_normal((n, n)) - 8 * np.eye(n)
    A[:seen, seen:] = 0
    C = np.pad(random.standard_normal((2, seen)), ((0, 0), (0, n - seen)))
    T = la.qr(random.standard_normal((n, n)))[0] * 10 ** random.uniform(-2, 2, (n, 1))
    report = rse.observability(rse.LinearModel(T @ A @ la.inv(T), T, C @ la.inv(T)), [0, 1])
    assert (report.rank, report.n_states, report.observable, report.detectable) == (seen, n, False, True)


def test_widely_spread_modes_are_seen_where_powers_of_a_lose_them():
    rates = np.geomspace(1e-2, 1e5, 25)
    assert rse.observability(rse.LinearModel(np.diag(-rates), np.eye(25), np.ones((1, 25))), [0]).observable


@pytest.mark.parametrize(("sensor", "lost"), [(0, []), (1, ["x:0"]), (2, ["x:0", "x:1"])])
def test_a_jordan_chain_is_seen_from_its_end_only(sensor, lost):
    report = rse.observability(rse.LinearModel(np.eye(3, k=1) - np.eye(3), np.eye(3), np.eye(3)), [sensor])
    assert (report.rank, report.lost) == (3 - sensor, lost)


def test_twin_buses_hide_their_difference_from_the_hub():
    grid = rse.Grid(
        "star",
        100.0,
        np.array([1, 2, 3]),
        np.ones(3),
        np.array([3.0, 0, 0]),
        np.array([[0, 1], [0, 2]]),
        np.full(2, 0.1),
    )
    report = rse.observability(rse.swing_model(grid), ["omega:1", "power:1"])
    assert (report.rank, report.detectable) == (6, True)
    assert report.lost == ["omega:2", "omega:3", "power:2", "power:3"]


def test_an_island_without_sensors_is_lost_and_not_detectable():
    model = support.odd_grid_model()
    report = rse.observability(model, [name for name in model.sensors if not name.endswith(":80")])
    assert not report.detectable
    assert not report.augmented.detectable
    assert report.lost == ["omega:80", "power:80", "turbine:80", "valve:80"]


def test_attacked_load_buses_are_weakly_seen():
    model = support.grid_model("rts24")
    attacked = support.attacked_buses(model, 0.5, 1)
    report = rse.observability(model, np.setdiff1d(np.arange(48), attacked))
    best = support.optimal_filter(model, attacked)[1] / np.sqrt(
        support.reference_system(model)[3].diagonal()[:68]
    )
    assert report.observable
    assert report.relative_error == pytest.approx(best, rel=1e-3)
    assert report.weak == [name for name, error in zip(model.states, best, strict=True) if error > 0.5] != []
    assert (report.augmented.relative_error <= report.relative_error + 1e-9).all()


def test_a_model_past_the_limit_is_refused():
    with pytest.raises(rse.TooLargeError, match="limited to 3500 states"):
        rse.observability(support.grid_model("activsg2000"), [0])
