import os
import runpy
import signal
import socket
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info

import fastrse as rse
from fastrse.study.campaign import plots, pools
from tests.study.campaign.support import SPEC, untimed, written

MODEL = rse.swing_model(rse.load_grid("rts24"))
EXAMPLE = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "own_estimator.py"))["KindAverage"]
SWEEP = SPEC | {
    "cases": ["rts24", "ieee118"],
    "attacks": ["bias", "dropout"],
    "methods": ["cluster", "unprotected", "wls"],
}


def acting(act):
    """A factory whose estimator answers with `act(Y, states)`."""

    class Acting:
        def __init__(self, model, dt):
            self.states = len(model.states)

        def run(self, Y):
            return act(Y, self.states)

    return Acting


def sweep(log, **where):
    def counted(model, dt):
        with log.open("a") as file:
            print(len(model.inputs), max(pool["num_threads"] for pool in threadpool_info()), file=file)
        return EXAMPLE(model, dt)

    rows = rse.run_campaign(SWEEP, estimators={"own": counted}, **where)
    assert sorted(log.read_text().splitlines()) == ["118 1", "24 1"]  # once a case, on one thread
    return untimed(rows)


@pytest.fixture(scope="module")
def on_one(tmp_path_factory):
    return sweep(tmp_path_factory.mktemp("one") / "log", processes=1)


def test_a_row_holds_the_error_of_the_same_scenario_played_by_hand(on_one):
    assert [(row["status"], row["message"]) for row in on_one] == [("ok", "")] * 32
    row = on_one[1]
    assert list(row.values())[:5] == ["rts24", "bias", 0.5, "cluster", 1]
    run = rse.simulate(MODEL, [rse.Attack("bias", share=0.5, start=0.8)], duration=4, seed=1)
    estimator = rse.Estimator(MODEL)
    estimator.run(run.y[:24])
    estimator.distrust(run.attacked[-1])
    error, truth = estimator.run(run.y[24:]) - run.x[24:], run.x[24:]
    for kind, states in {
        "frequency": np.s_[:, :24],
        "power": np.s_[:, 24:48],
        "governor": np.s_[:, 48:],
    }.items():
        expected = np.linalg.norm(error[states]) / np.linalg.norm(truth[states])
        assert row[f"{kind}_error"] == pytest.approx(expected, rel=1e-5)
    assert (row["informed"], row["attacked"], row["detected"]) == (True, 24, None)
    assert not on_one[2]["informed"]


def test_two_processes_give_the_same_bits_and_leave_the_host_as_it_was(on_one, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    before = dict(os.environ), threading.active_count(), psutil.Process().children()
    assert sweep(tmp_path / "log", processes=2) == on_one
    assert (dict(os.environ), threading.active_count(), psutil.Process().children()) == before


def test_dask_gives_the_same_bits_and_keeps_no_process(on_one, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        before = psutil.Process().children(recursive=True)
        assert sweep(tmp_path / "log", scheduler=cluster.scheduler_address) == on_one
        assert psutil.Process().children(recursive=True) == before


def test_a_scheduler_that_does_not_answer_is_an_error(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(pools, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(rse.FastRSEError, match="cannot reach"):
            rse.run_campaign(SPEC, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_each_failure_is_a_row_and_spoils_no_other(tmp_path):
    def fail(*_):
        raise RuntimeError('=1+1,"x"\nnext line')

    def vandal(Y, n):
        print("noise on standard output")
        Y[:] = np.nan
        return np.full((len(Y), n), np.nan)

    def with_a_lock(model, dt):
        estimator = EXAMPLE(model, dt)
        estimator.lock = threading.Lock()
        return estimator

    own = {
        "=raises": acting(fail),
        "no design": fail,
        "no run": lambda model, dt: 3,
        "shape": acting(lambda Y, n: np.zeros(n)),
        "killed": acting(lambda Y, n: os.kill(os.getpid(), signal.SIGKILL)),
        "vandal": acting(vandal),
        "own": EXAMPLE,
        "unpicklable": with_a_lock,
    }
    spec = SPEC | {"seeds": 1, "methods": []}
    found = rse.run_campaign(spec, tmp_path, estimators=own, processes=1)
    rows = {row["method"]: row for row in found}
    causes = {"=raises": "next line", "no design": "RuntimeError", "no run": "no run(Y)", "shape": "(68,)"}
    for name, cause in (causes | {"killed": "signal 9"}).items():
        assert (rows[name]["status"], rows[name]["power_error"]) == ("failed", None)
        assert cause in rows[name]["message"]
    assert (rows["vandal"]["status"], rows["vandal"]["power_error"]) == ("diverged", np.inf)
    assert rows["own"]["power_error"] == rows["unpicklable"]["power_error"] < 1
    assert written(tmp_path)[0]["method"] == "'=raises"
    assert rse.run_campaign(spec, tmp_path, estimators=own) == found
    assert (tmp_path / "error-rts24.png").read_bytes().startswith(b"\x89PNG")


def test_a_crash_in_one_design_leaves_the_others():
    own = {"exits": lambda model, dt: os._exit(3)}
    good, bad = rse.run_campaign(SPEC | {"seeds": 1, "methods": "wls"}, estimators=own, processes=1)
    assert (good["status"], bad["message"]) == ("ok", "the worker process ended with exit status 3")


def test_detectors_are_told_nothing_and_report_their_delay():
    attack = {"kind": "bias", "only": "omega", "size": 50}
    spec = {"attacks": attack, "shares": 0.25, "methods": ["redesign", "wls", "l1"], "seeds": 1, "start": 2}
    ours, wls, l1 = rse.run_campaign(SPEC | spec | {"detect": True, "score_every": 20}, processes=1)
    assert (ours["attacked"], ours["detected"], ours["false_alarms"]) == (6, 6, 0)
    assert 0 <= ours["detection_delay"] < 1
    assert not any(row["informed"] for row in (ours, wls, l1))
    assert max(ours["frequency_error"], l1["frequency_error"]) < wls["frequency_error"] / 2


def test_a_plot_shows_medians_and_marks_divergence():
    errors = {0.2: [0.1, 0.2, 0.6], 0.6: [0.3, 0.5, np.inf]}
    rows = [
        {"case": "$a", "attack": "bias", "share": share, "method": "_m", "seed": seed, "power_error": error}
        | {"status": "ok" if np.isfinite(error) else "diverged"}
        for share, values in errors.items()
        for seed, error in enumerate(values)
    ]
    figure = plots.figure_of(rows)
    medians, marks = figure.axes[0].lines
    np.testing.assert_allclose(medians.get_xydata(), [[20, 20], [60, 50]])
    assert list(marks.get_xdata()) == [60]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_m", "some seeds diverged"]
    twins = [row | {"case": case} for case in ("../a.m", "A m") for row in rows]
    assert [path.name for path, _ in plots.pages(twins, Path())] == ["error-a-m.png", "error-a-m-2.png"]
