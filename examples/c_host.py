"""Hand the estimator to C code as function pointers. The loop is in c_host.c."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import fastrse as rse

with tempfile.TemporaryDirectory() as folder:
    source, library = Path(__file__).with_suffix(".c"), Path(folder, "host.so")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library], check=True)
    host = ctypes.CDLL(library).host
pointer, size, array = ctypes.c_void_p, ctypes.c_size_t, np.ctypeslib.ndpointer(flags="C")
host.argtypes = [pointer, pointer, array, size, array, size, size, size, size, array, array, array]

model = rse.swing_model(rse.load_grid("rts24"))
run = rse.simulate(model, [rse.LoadStep(bus=3, size=0.1, start=2)], duration=20)
Y, trusted = run.y.copy(), np.ones(run.y.shape, dtype=np.uint8)
Y[200:400, 2] += 0.01  # an attack on omega:3
trusted[200:400, 2] = 0

functions = rse.embed.c_functions()
design, state = rse.embed.blocks(rse.Estimator(model))  # keep both alive while C uses them
X = np.empty_like(run.x)
blocks = design, len(design), state, len(state)
if code := host(functions.step, functions.set_trust, *blocks, *Y.shape, X.shape[1], Y, trusted, X):
    raise SystemExit(f"error {code}")

error = np.linalg.norm((X - run.x)[:, :24]) / np.linalg.norm(run.x[:, :24])
print(f"frequency error: {error:.1%}")
