"""What the campaign tests share."""

import csv
import time

SPEC = {"cases": ["rts24"], "shares": [0.5], "methods": ["redesign"], "seeds": 2, "duration": 4}


def untimed(rows):
    return [{key: value for key, value in row.items() if not key.endswith("_seconds")} for row in rows]


def written(folder):
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
