import copy

import numpy as np
import pytest
import scipy.linalg as la

import fastrse as rse
from fastrse.study.baselines import L1Decoder, WeightedLeastSquares

GRID, DT = rse.load_grid("rts24"), 1 / 30
MODEL = rse.swing_model(GRID)


def test_least_squares_solves_the_stacked_problem_of_the_usable_readings_and_the_prior():
    random = np.random.default_rng(0)
    A, B, C = random.normal(size=(5, 5)) - 4 * np.eye(5), *random.normal(size=(2, 5, 5))
    noise, Y = random.uniform(0.1, 1, 5), random.normal(size=(4, 5))
    Y[1, 3], Y[2], Y[:, 0] = np.inf, np.nan, 1e300
    estimator = WeightedLeastSquares(rse.LinearModel(A, B, C, noise_std=noise), DT)
    estimator.distrust([0])
    prior = la.inv(la.cholesky(la.solve_continuous_lyapunov(A, -B @ B.T), lower=True))
    for y, x in zip(Y, estimator.run(Y), strict=True):
        used = np.abs(y) < 100
        rows, readings = np.vstack([(C / noise[:, None])[used], prior]), [*(y / noise)[used], *np.zeros(5)]
        np.testing.assert_allclose(x, la.lstsq(rows, readings)[0], atol=1e-10)


def test_least_squares_is_as_good_as_a_static_map_fitted_to_the_truth():
    run = rse.simulate(MODEL, duration=20000, dt=2.0)
    estimator = WeightedLeastSquares(MODEL, 2.0)
    untouched = copy.deepcopy(estimator)
    estimator.distrust(range(0, 48, 2))
    fitted = run.y[:, 1::2] @ la.lstsq(run.y[:, 1::2], run.x)[0]
    error = la.norm(estimator.run(run.y) - run.x, axis=0)
    assert (error < 1.02 * la.norm(fitted - run.x, axis=0)).all()
    assert la.norm(untouched.run(run.y) - run.x) < 0.7 * la.norm(error)


def test_least_squares_follows_a_mode_that_wanders():
    model = rse.LinearModel([[0.0, 0], [0, -1]], np.eye(2), np.eye(2))
    np.testing.assert_allclose(WeightedLeastSquares(model, DT).run([[50.0, 0.5]]), [[50, 0.5]], rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_decoder_recovers_the_state_exactly_under_a_sparse_attack_without_noise(seed):
    random = np.random.default_rng(seed)
    turn, C = random.normal(size=(6, 6)), random.normal(size=(12, 6))
    A, start = turn - turn.T - 0.1 * np.eye(6), random.normal(size=6)
    X = np.array([la.expm(0.3 * k * A) @ start for k in range(14)])
    Y = X @ C.T
    Y[:, [1, 7]] += 100 * random.normal(size=(14, 2))
    Y[10, 1], Y[11, 4] = 1e300, np.nan
    decoder = L1Decoder(rse.LinearModel(A, np.eye(6), C, load_std=0), 0.3, window=8)
    estimate = np.vstack([decoder.run(Y[:9]), decoder.run(Y[9:])])
    np.testing.assert_allclose(estimate[7:], X[7:], atol=1e-7)


def test_the_decoder_sees_through_the_dynamics_what_one_frame_hides():
    A = np.array([[-0.1, 2], [-2, -0.1]])
    model = rse.LinearModel(A, np.eye(2), [[1.0, 0]] * 3, load_std=0)
    X = np.array([la.expm(0.2 * k * A) @ [1, 2] for k in range(4)])
    Y = X[:, [0, 0, 0]] + [0, 9, 0]
    np.testing.assert_allclose(L1Decoder(model, 0.2, window=4).run(Y)[-1], X[-1], atol=1e-8)


def test_on_a_grid_the_decoder_rejects_a_minority_that_fools_least_squares():
    run = rse.simulate(MODEL, [rse.Attack("bias", share=0.2, size=1000)], duration=30)
    some = slice(300, None, 60)
    truth, decoded = run.x[some, :24], L1Decoder(MODEL, DT).run(run.y, some)
    assert la.norm(decoded[:, :24] - truth) < 0.4 * la.norm(truth)
    assert la.norm(WeightedLeastSquares(MODEL, DT).run(run.y[some])[:, :24] - truth) > 4 * la.norm(truth)
    np.testing.assert_array_equal(L1Decoder(MODEL, DT).run(run.y[299:301])[-1], decoded[0])


@pytest.mark.parametrize(("baseline", "buses"), [(L1Decoder, 400), (WeightedLeastSquares, 3600)])
def test_a_baseline_refuses_a_large_grid_and_a_wrong_frame(baseline, buses):
    with pytest.raises(rse.TooLargeError, match="takes at most"):
        baseline(rse.swing_model(rse.load_grid(f"synthetic:{buses}")), DT)
    with pytest.raises(rse.InputError, match="48 sensors"):
        baseline(MODEL, DT).run(np.zeros((2, 47)))
