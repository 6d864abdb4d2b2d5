"""The regression command on a stand-in package, whose answers tell which revision a process imported."""

import json

import pytest

from bench import compare
from bench.revisions import commit_of, export, git
from bench.selfcheck import commit

PACKAGE = """
import os

print("a revision may print")

def linkage(s, method):
    return [{answer}]

def row_dependence(phi, p):
    assert os.environ["NUMBA_CACHE_DIR"].startswith(os.path.dirname(os.path.dirname(__file__)))
    return [{scores}]
"""


def package(answer="1.0", scores="1.0"):
    return {"fastrse/__init__.py": PACKAGE.format(answer=answer, scores=scores).encode(), "cases/a.txt": b""}


@pytest.fixture
def repository(tmp_path):
    commit(tmp_path / "repository", package() | {".gitignore": b"*.nbi\n"}, "base")
    return tmp_path / "repository"


@pytest.fixture
def run(repository, tmp_path, monkeypatch):
    """The exit status and the rows, with fixed times in place of the clock's."""

    def run(*arguments, ratio=1.0):
        def rounds(workers, name, seconds, first):
            assert all(worker.ask("time", name) > 0 for worker in workers)
            return [(1.0, ratio)]

        def one_pair(names, measure, tolerance):
            results = measure(names, False)
            return judge(names, lambda names, _: {name: results[name] * 10 for name in names}, tolerance)

        judge, out = compare.judge, tmp_path / "result.json"
        monkeypatch.setattr(compare, "paired_rounds", rounds)
        monkeypatch.setattr(compare, "judge", one_pair)
        monkeypatch.setattr(compare, "FEWEST_PAIRS", 2)
        places = ["--repository", repository, "--cache", tmp_path / "cache", "--out", out, "--pairs", 1]
        status = compare.main([*map(str, places), *arguments])
        return status, json.loads(out.read_text()) if out.exists() else None

    return run


def verdicts(result):
    return {name: row["verdict"] for name, row in result["workloads"].items()}


def test_an_uncommitted_change_of_answer_fails_and_the_checkout_stays_as_it_was(repository, run):
    (repository / "fastrse/__init__.py").write_bytes(package(answer="1.001")["fastrse/__init__.py"])
    before = {path: path.read_bytes() for path in repository.rglob("*") if path.is_file()}
    status, result = run("--only", "linkage", "scores")
    assert (status, verdicts(result)) == (1, {"linkage": "changed", "scores": "same"})
    assert before == {path: path.read_bytes() for path in repository.rglob("*") if path.is_file()}
    assert {"versions", "processor", "threads"} <= set(result["environment"])


@pytest.mark.parametrize(("ratio", "status", "verdict"), [(1.0, 0, "same"), (1.25, 1, "slower")])
def test_the_status_follows_the_timing_when_only_rounding_differs(repository, run, ratio, status, verdict):
    commit(repository, package(answer="1 + 1e-12"), "next")
    found, result = run("base", "next", "--only", "linkage", ratio=ratio)
    assert (found, verdicts(result)) == (status, {"linkage": verdict})


def test_a_workload_that_broke_fails_and_one_that_the_old_revision_lacks_is_skipped(repository, run):
    commit(repository, package(scores="1 / 0"), "old")
    commit(repository, package(answer="1 / 0"), "new")
    status, result = run("old", "new", "--only", "linkage", "scores")
    assert (status, verdicts(result)) == (1, {"linkage": "broken", "scores": "skipped"})


def test_an_unknown_revision_is_named(run, capsys):
    assert run("nowhere") == (2, None)
    assert "'nowhere' is not a revision" in capsys.readouterr().err


def test_a_revision_that_cannot_be_imported_does_not_pass(repository, run):
    commit(repository, {"fastrse/__init__.py": b"raise SystemExit(3)"}, "next")
    assert run("base", "next") == (2, None)


def test_each_content_has_a_folder_of_its_own(repository, tmp_path):
    base = export(repository, commit_of(repository, "base"), tmp_path / "cache")
    (repository / "fastrse/kernel.nbi").write_text("ignored")
    assert export(repository, None, tmp_path / "cache") == base
    (repository / "fastrse/untracked.py").write_text("")
    assert (export(repository, None, tmp_path / "cache") / "fastrse/untracked.py").exists()
    assert not (base / "fastrse/untracked.py").exists()
    assert git(repository, "status", "--short") == b"?? fastrse/untracked.py\n"


def test_the_sides_take_turns_to_lead_and_keep_their_columns():
    order = []

    class Side(float):
        def ask(self, *request):
            order.append(self)
            return self

    assert compare.paired_rounds([Side(1), Side(2)], "a", 0, 1) == [(1, 2), (1, 2)]
    assert order == [2, 1, 1, 2]
