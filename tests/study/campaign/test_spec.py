from pathlib import Path

import pytest

import fastrse as rse
from fastrse.study.campaign.sources import factories
from fastrse.study.campaign.spec import read_spec

CASE = 'cases = ["rts24"]\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "cases is missing"),
        ("cases = [", "not TOML"),
        ("cases = []", "cases is empty"),
        ("cases = [3]", "list of names"),
        ('cases = ["rts42"]', "did you mean 'rts24'"),
        ('cases = ["absent.m"]', "no such file"),
        (CASE + "seed = 3", "did you mean 'seeds'"),
        (CASE + 'methods = ["clustre"]', "did you mean 'cluster'"),
        (CASE + 'attacks = ["bais"]', "did you mean 'bias'"),
        (CASE + 'attacks = [{kind = "bias", sise = 3}]', "did you mean 'size'"),
        (CASE + "attacks = [{size = 3}]", "needs a kind"),
        (CASE + 'attacks = [{kind = "freeze", size = 3}]', "has no size"),
        (CASE + 'attacks = [{kind = "bias", only = "volts"}]', "case rts24, attack bias only=volts"),
        (CASE + 'attacks = [{kind = "coordinated", bus = 99}]', "no load at bus 99"),
        (CASE + 'attacks = [{kind = "bias", name = "a\\nb"}]', "one line"),
        (CASE + 'attacks = ["bias", {kind = "ramp", name = "bias"}]', "more than once"),
        (CASE + "shares = [50]", "from 0 to 1"),
        (CASE + "shares = [nan]", "finite"),
        (CASE + "seeds = [1, 1]", "more than once"),
        (CASE + "seeds = true", "whole number"),
        (CASE + "seeds = 1_000_000_000_000", "at most 1,000,000 scenarios"),
        (CASE + "seeds = 300_000", "this has 1,200,000"),
        (CASE + "duration = 1e12", "frames"),
        (CASE + "duration = 1" + "0" * 400, "too large|finite"),
        (CASE + 'dt = "1/0"', "fraction"),
        (CASE + "start = 60", "covers no frame"),
        (CASE + 'detect = "no"', "true or false"),
        (CASE + "false_alarm_rate = 1", "needs detect"),
        (CASE + 'estimators = {wls = "a:b"}', "built-in"),
        (CASE + 'estimators = {mine = "mine.py"}', "module:attribute"),
        (CASE + 'estimators = {mine = "math:absent"}', "cannot load math:absent"),
        (CASE + 'estimators = {mine = "math:pi"}', "function or class"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(rse.FastRSEError, match=cause):
        rse.run_campaign(tmp_path / "c.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "where", [{"processes": 0}, {"processes": 10**6}, {"processes": 1, "scheduler": "a"}]
)
def test_impossible_workers_are_refused(where):
    with pytest.raises(rse.FastRSEError, match="processes"):
        rse.run_campaign({"cases": "rts24"}, **where)


def test_the_example_names_its_attacks_and_finds_the_estimator_beside_it():
    spec = read_spec(Path(__file__).parents[3] / "examples" / "campaign.toml")
    assert list(spec.attacks) == ["bias size=100", "replay"]
    assert list(factories(spec))[-2:] == ["wls", "kind average"]


def test_a_factory_with_another_bound_value_has_another_fingerprint():
    def fingerprint(method):
        own = {"own": lambda model, dt: rse.Estimator(model, dt, method)}
        return factories(read_spec({"cases": "rts24"}, own))["own"].fingerprint

    assert fingerprint("drop") == fingerprint("drop") != fingerprint("cluster")
