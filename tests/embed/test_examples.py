import numpy as np
import pytest

from tests.embed.scenario import assert_matches, estimator, example, reference


@pytest.mark.parametrize("name", ["numba_host.py", "c_host.py", "fmu_host.py", "plain_matrices.py"])
def test_an_example_matches_the_estimator_through_its_attack(name):
    left = example(name)
    trusted = left["Y"] == left["run"].y
    assert not trusted.all()
    assert_matches(left["X"], reference(estimator(), left["Y"], trusted)[0])
    assert left["error"] < 0.15


def test_the_closed_loop_is_moved_by_the_attack_unless_it_is_protected():
    left = example("control_loop.py")
    assert left["peak"]["protected"] == 0
    est, plant, K = estimator(), left["plant"], left["K"] @ left["model"].C
    x, frequency = np.zeros(68), []
    for bias in left["bias"].T:
        frequency.append(x[0])
        x = plant.A @ x + plant.B @ K @ est.step(plant.C @ x + bias)
    assert left["peak"]["unprotected"] == pytest.approx(60 * np.abs(frequency).max(), rel=1e-9)
    assert left["peak"]["unprotected"] > 0.01
