import numpy as np
import pytest

from bench.verdict import answer_gap, judge, pair_ratios


def machine(seed, slowdowns, calls=None):
    """Timings with 3 % between processes, 5 % between rounds, a drift, and an interruption in one in ten."""
    random = np.random.default_rng(seed)

    def rounds(slowdown):
        times = np.exp(
            random.normal(0, 0.03, 2) + random.normal(0, 0.05, (12, 2)) + random.normal(0, 0.3, (12, 1))
        )
        return (times * [1, slowdown] * np.where(random.random((12, 2)) < 0.1, 3, 1)).tolist()

    def measure(names, confirming):
        if calls is not None:
            calls.append(names)
        return {name: [rounds(slowdowns[name]) for _ in range(10 if confirming else 5)] for name in names}

    return measure


def verdicts(measure, names):
    return {name: timing.verdict for name, timing in judge(list(names), measure, 0.08).items()}


def test_identical_code_passes_on_a_noisy_machine():
    same = {f"workload {i}": 1.0 for i in range(15)}
    assert not any("slower" in verdicts(machine(seed, same), same).values() for seed in range(40))


def test_a_quarter_more_time_is_caught_and_only_suspects_are_measured_again():
    slowdowns = {"slow": 1.25, "fast": 0.7}
    for seed in range(40):
        calls = []
        assert verdicts(machine(seed, slowdowns, calls), slowdowns) == {"slow": "slower", "fast": "faster"}
        assert calls == [["slow", "fast"], ["slow"]]


@pytest.mark.parametrize(
    ("confirmation", "verdict"),
    [([1.0] * 10, "same"), ([1.05] * 10, "same"), ([1.3] * 6 + [0.6] * 4, "noisy"), ([1.3] * 10, "slower")],
)
def test_the_confirmation_alone_decides_on_a_suspect(confirmation, verdict):
    def measure(names, confirming):
        return {"a": [[(1.0, ratio)] for ratio in (confirmation if confirming else [2.0] * 5)]}

    assert verdicts(measure, "a") == {"a": verdict}


def test_an_interrupted_round_does_not_move_its_pair():
    assert pair_ratios([[(1, 1.1), (2, 2.2), (1, 50)]]) == pytest.approx([1.1])


def test_a_small_column_is_judged_on_its_own_scale():
    old = np.array([[1.0, 1e-5], [2.0, 1e-5]])
    assert answer_gap(old, old * [1, 0.99]) == pytest.approx(0.01)
    assert answer_gap(old, old) == answer_gap(0 * old, 0 * old) == 0


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ([1.0, 2.0], [1.0, np.nan]),
        ([1.0, np.nan], [1.0, 2.0]),
        ([1.0], [1.0, 1.0]),
        ([0, 10**9], [0, 10**9 + 1]),
    ],
)
def test_a_new_nan_shape_or_label_is_a_changed_answer(old, new):
    assert answer_gap(np.array(old), np.array(new)) == np.inf
