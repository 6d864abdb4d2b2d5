"""Export an FMU, as `fastrse export rts24 --out estimator.fmu` does, and step it with FMPy."""

import tempfile
from pathlib import Path

import fmpy
import numpy as np

import fastrse as rse

model, dt = rse.swing_model(rse.load_grid("rts24")), 1 / 30
run = rse.simulate(model, [rse.LoadStep(bus=3, size=0.1, start=2)], duration=20, dt=dt)
Y, trusted = run.y.copy(), np.ones(len(run.t), dtype=bool)
Y[200:400, 2] += 0.01  # an attack on omega:3
trusted[200:400] = False

inputs = np.rec.fromarrays([run.t, *Y.T, trusted], names=["time", *model.sensors, "trust:omega:3"])
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "estimator.fmu")
    rse.embed.export(rse.Estimator(model, dt), path)
    result = fmpy.simulate_fmu(str(path), stop_time=20, output_interval=dt, input=inputs)

# The frame of time t is taken in the step that starts then, so its estimate is in the next row.
X = np.column_stack([result[f"estimate:{name}"][1:] for name in model.states])
error = np.linalg.norm((X - run.x)[:, :24]) / np.linalg.norm(run.x[:, :24])
print(f"frequency error: {error:.1%}")
