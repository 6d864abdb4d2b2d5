"""Step the estimator inside your own Numba loop."""

import numba
import numpy as np

import fastrse as rse
from fastrse import embed


@numba.njit(nogil=True)
def host(design, state, Y, trusted, X):
    for k in range(len(Y)):
        embed.set_trust(design, state, trusted[k])  # cheap unless a flag has changed
        embed.step(design, state, Y[k], X[k])


model = rse.swing_model(rse.load_grid("rts24"))
run = rse.simulate(model, [rse.LoadStep(bus=3, size=0.1, start=2)], duration=20)
Y, trusted = run.y.copy(), np.ones(run.y.shape, dtype=bool)
Y[200:400, 2] += 0.01  # an attack on omega:3
trusted[200:400, 2] = False

design, state = embed.blocks(rse.Estimator(model))
X = np.empty_like(run.x)
host(design, state, Y, trusted, X)

error = np.linalg.norm((X - run.x)[:, :24]) / np.linalg.norm(run.x[:, :24])
print(f"frequency error: {error:.1%}")
