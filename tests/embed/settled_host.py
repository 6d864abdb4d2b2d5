"""A host that uses the package, and prints each of its settings that has changed."""

import logging
import os
import pickle
import random
import signal
import sys
import threading
import warnings

import numba
import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse
import scipy.special  # noqa: F401 (SciPy adds warning filters of its own when it is imported)
from threadpoolctl import threadpool_info

LIBRARIES = {library["filepath"] for library in threadpool_info()}


def settings():
    return {
        "BLAS threads": {
            i["filepath"]: i["num_threads"] for i in threadpool_info() if i["filepath"] in LIBRARIES
        },
        "Numba's threads": (numba.config.NUMBA_NUM_THREADS, numba.config.THREADING_LAYER),
        "Numba's pool": numba.np.ufunc.parallel._is_initialized,
        "running threads": threading.active_count(),
        "environment": dict(os.environ),
        "folder": os.getcwd(),
        "warning filters": (list(warnings.filters), warnings.showwarning),
        "logging": (logging.root.level, list(logging.root.handlers), logging.root.manager.disable),
        "random state": (random.getstate(), pickle.dumps(np.random.get_state())),  # noqa: NPY002
        "NumPy": (np.geterr(), np.get_printoptions()),
        "interrupt": signal.getsignal(signal.SIGINT),
    }


def use_the_package():
    import fastrse as rse

    assert not {"control", "matplotlib"} & set(sys.modules)
    assert not rse.embed.step.signatures
    model = rse.swing_model(rse.load_grid("rts24"))
    Y = rse.simulate(model, duration=1).y
    for options in [{"method": "redesign", "detect": True}, {"backend": "sparse", "factor": "sketch"}, {}]:
        est = rse.Estimator(model, **options)
        est.distrust([1, 2])
        est.run(Y)
        est.predicted_std()
    for name in ("e.mat", "e.zip", "e.rse"):
        rse.embed.export(est, name)
    rse.embed.step(*rse.embed.blocks(est), Y[0].copy(), np.empty(68))


if __name__ == "__main__":
    before = settings()
    use_the_package()
    for name, value in settings().items():
        if value != before[name]:
            print(name, before[name], value)
