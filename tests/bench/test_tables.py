import numpy as np
import pytest
import scipy.linalg as la

import fastrse as rse
from bench.equations import covariance_gap, deflated_equation, residual
from bench.limits import Cost, binding_limit
from bench.machine import Machine
from bench.problems import grid_model, half_the_sensors
from bench.ratios import Row, Target, ratio_table
from bench.report import duration
from bench.scaling import exponent, tables
from bench.stages import STAGES


@pytest.mark.parametrize(
    ("target", "judged", "ours", "shown"),
    [
        (Target(8), True, 0.1, "| 10.0× as fast | ≥ 8× | yes |"),
        (Target(8), True, 0.2, "| 5.00× as fast | ≥ 8× | **no** |"),
        (Target(1.3, at_most=True), True, 1.2, "| 1.20× its time | ≤ 1.3× | yes |"),
        (Target(1.3, at_most=True), True, 1.4, "| 1.40× its time | ≤ 1.3× | **no** |"),
        (Target(8), False, 0.1, "| 10.0× as fast |  |  |"),
    ],
)
def test_a_target_is_judged_in_its_own_direction_and_only_on_its_own_work(target, judged, ours, shown):
    assert shown in ratio_table([Row("stage", "work", "peer", ours, 1.0, "", target, judged)])


def test_durations_keep_three_digits():
    assert [duration(s) for s in (104.4, 0.99996, 0.0123, 1.5e-6)] == [
        "104 s",
        "1.00 s",
        "12.3 ms",
        "1.50 µs",
    ]


@pytest.mark.parametrize(("power", "word"), [(1.1, "is met"), (1.3, "missed")])
def test_the_exponent_is_fitted_from_a_thousand_buses(power, word):
    def result(buses, seconds):
        step = {"seconds": seconds, "added_bytes": None, "peak_bytes": None}
        return {
            "case": "a",
            "buses": buses,
            "states": 1,
            "backend": "",
            "factor": "",
            "stages": {"step": step},
        }

    results = [result(24, 1.0), *(result(n, 1e-8 * n**power) for n in (1000, 4000, 25_000))]
    assert exponent(results, "step") == pytest.approx(power)
    assert exponent(results[:2], "step") is None
    assert word in tables(results, {stage: exponent(results, stage) for stage in STAGES})


def test_the_limit_that_takes_longer_binds():
    machine = Machine({1: 10.0, 2: 20.0}, {1: {1000: 8.0, 10**6: 2.0}, 2: {1000: 16.0, 10**6: 3.0}})
    assert binding_limit(Cost("", "", "", 100, 16, 2000), machine) == ("GEMM rate, 2 cores", 5.0)
    assert binding_limit(Cost("", "", "", 100, 40, 10**7, False), machine) == (
        "reading 1.00 MB, 1 core",
        20.0,
    )


def test_the_peers_equation_has_the_models_gramian_for_its_solution():
    model = grid_model("rts24")
    A, Q, _ = deflated_equation(model)
    X = la.solve_continuous_lyapunov(A, -Q)
    G = model.C @ (model.C @ X).T
    assert residual(A, Q, X) < 1e-8 < residual(A, Q, 1.001 * X)
    assert covariance_gap(rse.output_gramian(model), G) < 1e-5
    G[0, 0] *= 1.01  # a frequency's variance, which is tiny beside a power's
    assert covariance_gap(rse.output_gramian(model), G) == pytest.approx(0.01, rel=0.01)


def test_half_the_sensors_are_both_kinds_at_half_the_buses():
    buses, counts = np.unique(
        [n.split(":")[1] for n in half_the_sensors(grid_model("rts24"))], return_counts=True
    )
    assert (len(buses), set(counts)) == (12, {2})
