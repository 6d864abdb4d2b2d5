"""A load step on ANDES's nonlinear model of a case, sampled as phasor units would."""

import hashlib
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import andes
import numpy as np

RATE, SUBSTEPS = 30, 4  # frames a second; integration steps a frame
START, DURATION = 1.0 + 0.5 / RATE, 20.0  # s; the load steps between two frames
FILES = {
    "ieee14": ("ieee14/ieee14.raw", "ieee14/ieee14.dyr"),
    "npcc": ("npcc/npcc.raw", "npcc/npcc_full.dyr"),
}


class Truth(NamedTuple):
    """Per frame and bus: the frequency in Hz, and the power that the bus sends into its branches, in MW."""

    t: np.ndarray
    buses: np.ndarray
    hz: np.ndarray
    mw: np.ndarray


def files(case):
    """The paths of the case's RAW and DYR files, inside the installed ANDES."""
    return [andes.get_case(name) for name in FILES[case]]


def load_step(case, bus, megawatts, cache):
    """The response to `megawatts` more load at `bus`. It is kept in `cache`, with ANDES's generated code."""
    key = hashlib.sha256(Path(__file__).read_bytes() + version("andes").encode()).hexdigest()[:8]
    path = Path(cache, f"{case}-{bus}-{megawatts:g}-{key}.npz")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = path.with_suffix(".part.npz")
        np.savez(scratch, **_simulate(case, bus, megawatts, path.parent / "pycode")._asdict())
        scratch.replace(path)
    with np.load(path) as stored:
        return Truth(**stored)


def _simulate(case, bus, megawatts, code):
    raw, dyr = files(case)
    system = andes.load(
        raw, addfile=dyr, setup=False, no_output=True, default_config=True, pycode_path=str(code)
    )
    system.Toggle.u.v[:] = [0] * system.Toggle.n
    for number in system.Bus.idx.v:
        system.add("BusFreq", bus=number)
    load = system.PQ.idx.v[system.PQ.bus.v.index(bus)]
    size = megawatts / system.config.mva
    system.add("Alter", t=START, model="PQ", dev=load, src="Ppf", attr="v", method="+", amount=size)
    system.PQ.config.p2p, system.PQ.config.p2z = 1, 0
    system.setup()
    config = system.TDS.config
    config.tf, config.tstep, config.tol, config.no_tqdm = DURATION, 1 / (RATE * SUBSTEPS), 1e-7, 1
    if not (system.PFlow.run() and system.TDS.run()):
        raise RuntimeError(f"ANDES did not finish {case}")

    series, t = system.dae.ts, np.arange(round(DURATION * RATE)) / RATE
    hz = system.config.freq * series.y[:, system.BusFreq.f.a]
    mw = system.config.mva * _injections(system.Line, series.y, system.Bus.a.a)
    sampled = [np.column_stack([np.interp(t, series.t, column) for column in v.T]) for v in (hz, mw)]
    return Truth(t, np.array(system.Bus.idx.v), *sampled)


def _injections(line, y, buses):
    """The AC flows out of each bus, losses included, from the voltages at the ends of its branches."""
    near = y[:, line.v1.a] * np.exp(1j * (y[:, line.a1.a] - line.phi.v)) / line.tap.v
    far = y[:, line.v2.a] * np.exp(1j * y[:, line.a2.a])
    current = (near - far) * (line.ghk.v + 1j * line.bhk.v)
    total = np.zeros_like(y)
    for end, voltage, sign, shunt in ((line.a1, near, 1, line.gh), (line.a2, far, -1, line.gk)):
        flow = sign * (voltage * current.conj()).real + shunt.v * abs(voltage) ** 2
        np.add.at(total.T, end.a, (line.u.v * flow).T)
    return total[:, buses]
