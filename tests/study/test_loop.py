import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastrse as rse
from fastrse.study import loop

GRID = rse.load_grid("rts24")
MODEL = rse.swing_model(GRID)
ATTACK = rse.Attack(share=0.4, only="omega", size=100, start=2)


def drift(events, **options):
    """The plant's mean frequency after the attack has settled, against the same loop with no attack."""
    calm, run = (rse.simulate(MODEL, e, 20, **options) for e in ([], events))
    return abs((run.x - calm.x)[300:, :24].mean())


def test_an_attack_moves_the_plant_only_through_an_unprotected_estimate():
    estimator = rse.Estimator(MODEL)
    moved = drift([ATTACK], estimator=estimator)
    assert moved > 5 * MODEL.noise_std[0]
    assert drift([ATTACK], estimator=estimator, informed=True) < moved / 50
    assert drift([ATTACK], estimator=rse.Estimator(MODEL, detect=True)) < moved / 50
    assert drift([ATTACK]) == 0
    assert estimator.distrusted == []
    assert not estimator.step(np.zeros(48)).any()


def test_a_protected_plant_does_not_depend_on_what_the_attacker_sends():
    options = {"estimator": rse.Estimator(MODEL), "informed": True}
    first, second = (rse.simulate(MODEL, [rse.Attack(share=0.5, size=s)], 2, **options) for s in (1, 1e300))
    assert_array_equal(first.x, second.x)
    assert_array_equal(first.estimate, second.estimate)


def test_the_loop_equals_one_written_out():
    model, dt = rse.LinearModel([[-1.0]], [[1.0]], [[2.0]]), 0.1
    estimator = rse.Estimator(model, dt, "drop")
    run = rse.simulate(model, [rse.LoadStep(0, 1.0)], 3, dt, False, False, estimator=estimator, gain=[[-1.5]])
    x = 0.0
    for k in range(30):
        estimate = estimator.step([2 * x])[0]
        assert_allclose([run.x[k, 0], run.estimate[k, 0]], [x, estimate], atol=1e-12)
        x = np.exp(-dt) * x + (1 - np.exp(-dt)) * (1.0 - 1.5 * 2 * estimate)


def test_the_default_gain_adds_half_of_the_governors_droop():
    options = {"ambient": False, "noise": False, "estimator": rse.Estimator(MODEL)}
    closed = rse.simulate(MODEL, [rse.LoadStep(3, 0.1)], 40, **options).x[-1, :24].mean()
    opened = rse.simulate(MODEL, [rse.LoadStep(3, 0.1)], 40, ambient=False).x[-1, :24].mean()
    assert 0.1 / opened - 0.1 / closed == pytest.approx(10 * GRID.capacity.sum(), rel=0.05)


@pytest.mark.parametrize(("scale", "unstable"), [(1, False), (-4, True), (100, True)])
def test_both_tests_of_stability_agree(scale, unstable):
    arguments = MODEL, rse.Estimator(MODEL), scale * loop.droop_gain(MODEL)
    assert loop._has_growing_mode(*arguments) == loop._response_grows(*arguments) == unstable


def test_a_loop_that_cannot_work_is_refused():
    estimator, plain = rse.Estimator(MODEL), rse.LinearModel([[-1.0]], [[1.0]], [[1.0]])
    with pytest.raises(rse.UnstableError, match="closed loop"):
        rse.simulate(MODEL, estimator=estimator, gain=-4 * loop.droop_gain(MODEL))
    for model, options, message in [
        (MODEL, {"estimator": estimator, "gain": np.eye(3)}, r"shape \(24, 48\)"),
        (MODEL, {"estimator": estimator, "dt": 0.1}, "a frame every"),
        (MODEL, {"informed": True}, "need an estimator"),
        (plain, {"estimator": estimator}, "states and sensors"),
        (plain, {"estimator": rse.Estimator(plain)}, "give gain"),
    ]:
        with pytest.raises(rse.InputError, match=message):
            rse.simulate(model, **options)
