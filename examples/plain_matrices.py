"""Follow an attack with the exported matrices and NumPy alone. plain_matrices.m does the same in MATLAB."""

import tempfile
from pathlib import Path

import numpy as np

import fastrse as rse


def plan(e, trusted):
    """F and K in x = F x + K y, for this trusted set."""
    if e["method"] == "redesign":
        gain = K = kalman_gain(e, trusted / e["noise"])
    elif e["method"] == "drop" or not trusted.any():
        gain = K = e["gain"] * trusted
    else:
        gain, K = e["gain"], e["gain"] @ surrogates(e, trusted)
    return e["transition"] - gain @ e["C"] @ e["transition"], K


def surrogates(e, trusted):
    """S, such that S y holds the trusted readings and stand-ins for the others."""
    G, noise, S = e["G"], e["noise"], np.diag(trusted * 1.0)
    for i in np.flatnonzero(~trusted):
        distance = np.where(trusted, e["distance"][i], np.inf)
        if np.isinf(distance.min()):
            continue
        if e["method"] == "cluster":  # one regressor, the cluster variable
            T = np.flatnonzero(distance == distance.min())
            W = (e["p"][T] / noise[T])[None]
        else:
            T = np.argsort(distance)[: min(int(e["regressors"]), np.isfinite(distance).sum())]
            W = np.diag((G[T, T] + noise[T]) ** -0.5)
        covariance = W @ G[T, i]
        fit = np.linalg.solve(W @ (G[np.ix_(T, T)] + np.diag(noise[T])) @ W.T, covariance)
        explained = max(fit @ covariance, 1e-200)
        fit *= max(0, 1 - len(fit) * e["chance"] * max(G[i, i] - explained, 0) / explained)
        if e["method"] == "cluster":
            whole = e["p"][i] / (W @ e["p"][T])
            fit = whole * np.clip(fit / whole, 0, 1)
        S[i, T] = fit @ W
    return S


def kalman_gain(e, precision):
    """The steady-state gain, by doubling the Riccati recursion in states scaled to unit process noise."""
    scale = np.sqrt(np.abs(e["process"].diagonal()))
    scale[scale < 1e-12 * scale.max()] = scale.max()
    C, identity = e["C"] * scale, np.eye(len(scale))
    A, P = (e["transition"] * scale / scale[:, None]).T, e["process"] / np.outer(scale, scale)
    G = C.T * precision @ C
    for _ in range(40):
        W = np.linalg.inv(identity + G @ P)
        A, G, P = A @ W @ A, G + A @ W @ G @ A.T, P + A.T @ P @ W @ A
        G, P = (G + G.T) / 2, (P + P.T) / 2
    S = np.sqrt(precision)[:, None] * C
    return scale[:, None] * np.linalg.solve(np.eye(len(S)) + S @ P @ S.T, S @ P).T * np.sqrt(precision)


def follow(e, Y, trusted):
    """The estimates for readings Y and flags `trusted`, both frames × sensors."""
    x, F, K, planned = e["x0"], e["F"], e["K"], e["trusted"]
    X = np.empty((len(Y), len(e["states"])))
    for k in range(len(Y)):
        if (trusted[k] != planned).any():
            planned = trusted[k]
            F, K = plan(e, planned)
        x = F @ x + K @ np.where(planned, Y[k], 0)  # zero times NaN would be NaN
        X[k] = x[: X.shape[1]]
    return X


if __name__ == "__main__":
    model = rse.swing_model(rse.load_grid("rts24"))
    run = rse.simulate(model, [rse.LoadStep(bus=3, size=0.1, start=2)], duration=20)
    Y, trusted = run.y.copy(), np.ones(run.y.shape, dtype=bool)
    Y[200:400, 2] += 0.01  # an attack on omega:3
    trusted[200:400, 2] = False

    with tempfile.TemporaryDirectory() as folder:
        rse.embed.export(rse.Estimator(model), path := Path(folder, "estimator.npz"))
        with np.load(path) as file:
            X = follow(dict(file), Y, trusted)

    error = np.linalg.norm((X - run.x)[:, :24]) / np.linalg.norm(run.x[:, :24])
    print(f"frequency error: {error:.1%}")
