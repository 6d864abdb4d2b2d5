"""PSS/E's dynamic models, each reduced to what the swing model can hold. All is per unit of the machine."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastrse.grid import defaults

_FAST = 1.0  # s; turbine stages up to this lag count as immediate


class Governor(NamedTuple):
    """Power = −ω · (damping + gain · (fast + (1 − fast) / (turbine·s + 1)) / (valve·s + 1))."""

    gain: float
    valve: float
    fast: float
    turbine: float
    damping: float = 0.0


class GovernorModel(NamedTuple):
    """How many constants a record must have, their reduction, and whether that is exact when linearised."""

    constants: int
    reduce: Callable[[Sequence[float]], Governor]
    exact: bool = False


def _staged(gain: float, lag: float, shares: Sequence[float], lags: Sequence[float]) -> Governor:
    """A turbine whose stages, in series, each give a share of the power. The mean delay is kept."""
    share, delay = np.array(shares) / sum(shares), np.cumsum(lags)
    fast = delay - delay[0] <= _FAST
    if not share[fast].any() or not share[~fast].any():
        return Governor(gain, lag, 0.0, float(share @ delay))
    early, late = (float(np.average(delay[part], weights=share[part])) for part in (fast, ~fast))
    return Governor(gain, lag + early, float(share[fast].sum()), late - early)


def _tgov1(c: Sequence[float]) -> Governor:
    R, T1, _, _, T2, T3, Dt = c[:7]
    return Governor(1 / R, T1, T2 / T3 if T3 else 1.0, T3, Dt)


def _gast(c: Sequence[float]) -> Governor:
    return Governor(1 / c[0], c[1], 0.0, c[2], c[8])


def _ieeeg1(c: Sequence[float]) -> Governor:
    K, T1, T2, T3 = c[2:6]  # after the second machine's bus and identifier
    shares = [c[i + 1] + c[i + 2] for i in (10, 13, 16, 19)]
    return _staged(K * sum(shares), T1 + T3 - T2, shares, c[10:20:3]) if sum(shares) else Governor(0, 0, 0, 0)


def _ieesgo(c: Sequence[float]) -> Governor:
    T1, T2, T3, T4, T5, T6, K1, K2, K3 = c[:9]
    return _staged(K1, T1 + T3 - T2, [1 - K2, K2 * (1 - K3), K2 * K3], [T4, T5, T6])


def _hygov(c: Sequence[float]) -> Governor:
    """The temporary droop acts at once and the permanent one slowly; the water column becomes a lag."""
    R, r, Tr, Tf, Tg, _, _, _, Tw, At, Dturb = c[:11]
    return Governor(At / R, Tf + Tg + 1.5 * Tw, R / (R + r), Tr * (R + r) / R, Dturb)


def _ggov1(c: Sequence[float]) -> Governor:
    """A PI controller with the droop as its feedback."""
    R, Kp, Ki, Tact, Kturb, _, Tb, Tc, Teng = c[2], c[6], c[7], *c[12:18]
    loop = R * Kturb * Kp
    lag = (Tact + Tb - Tc + Teng) / (1 + loop)
    if Ki == 0:
        return Governor(Kturb * Kp / (1 + loop), lag, 1.0, 0.0, max(c[22], 0))
    return Governor(1 / R, lag, loop / (1 + loop), (1 + loop) / (R * Kturb * Ki), max(c[22], 0))


# The position of H among a machine's constants; D follows it.
MACHINES = {"GENCLS": 0, "GENTRA": 1, "GENSAL": 3, "GENSAE": 3, "GENROU": 4, "GENROE": 4, "GENTPJ1": 4}
GOVERNORS = {
    "TGOV1": GovernorModel(7, _tgov1, exact=True),
    "GAST": GovernorModel(9, _gast, exact=True),
    "IEEEG1": GovernorModel(22, _ieeeg1),
    "IEESGO": GovernorModel(9, _ieesgo),
    "HYGOV": GovernorModel(11, _hygov),
    "GGOV1": GovernorModel(23, _ggov1),
}
DEFAULT_GOVERNOR = Governor(1 / defaults.DROOP, defaults.T_G / defaults.DROOP, 0.0, defaults.T_U)  # on Pmax
OTHER_GOVERNOR = re.compile(r".*GOV.*|GAST.*|IEEEG.*|IEESG.*|HYG.*|WSIEG.*|WSHY.*|TURCZT|URGS3T|CRCMGV|H6E.*")
CONVERTER = re.compile(r"REGC.*|WT[34]G.*|PVG.*|PVD1|DERA.*")
