"""Recover one signal from ten measurements of it, some of them false.

Gelb and Scarnati (2018), tables 1 to 3. Prints our mean errors beside the paper's, and draws one
draw of each piecewise smooth example.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mmvdist as mmv
from mmvdist import operators as ops

VECTORS, FALSE, SIZE = 10, 5, 128
HEIGHTS = {
    "binary": lambda rng, count: np.ones(count),
    "uniform": lambda rng, count: rng.random(count),
    "gaussian": lambda rng, count: rng.normal(size=count),
}
# By the number of false vectors: ℓ2,1, then VBJS with the weights (3.6) and (3.8).
TABLE_1 = {
    0: [(0.0127, 0.0104, 0.0383), (0.0254, 0.0244, 0.0579), (0.0142, 0.0153, 0.0388)],
    2: [(0.1724, 0.0094, 0.0288), (0.1068, 0.0234, 0.0594), (0.1304, 0.0144, 0.0314)],
    5: [(0.2961, 0.0108, 0.0499), (0.2943, 0.0243, 0.0621), (0.1249, 0.0168, 0.0262)],
    9: [(0.1543, 0.0083, 0.0358), (0.3089, 0.0196, 0.0775), (0.1233, 0.0128, 0.0397)],
}
COLUMNS = ("one vector", "ℓ1 (3.6)", "ℓ2 (3.6)", "ℓ1 (3.8)", "ℓ2 (3.8)")
TABLE_2 = [(0.0844, 0.0335, 0.0393, 0.4173, 0.1694), (0.0692, 0.0536, 0.0716, 0.3142, 0.0959)]
TABLE_3 = [(0.1417, 0.0048, 0.0285, 0.3440, 0.4276), (0.0131, 0.0206, 0.0132, 0.3738, 0.1325)]


def error(x, truth):
    return np.linalg.norm(np.asarray(x) - truth) / np.linalg.norm(truth)


def sparse_errors(rng, heights, false):
    """One draw. The noise's deviation is 0.1: at the printed 1 no method can reach the table."""
    forward, truth = rng.normal(size=(100, 256)), np.zeros(256)
    truth[rng.choice(256, 20, replace=False)] = heights(rng, 20)
    signals = np.tile(truth, (VECTORS, 1))
    signals[np.arange(false), rng.choice(256, false, replace=False)] += heights(rng, false)
    y = signals @ forward.T + 0.1 * rng.normal(size=(VECTORS, 100))
    problem = mmv.Problem(y, forward, noise_variance=0.01)
    methods = mmv.L21(), mmv.VBJS(), mmv.VBJS(rule="reciprocal"), mmv.VBJS(pool=True)
    joint, *others = (mmv.solve(problem, method)["x"] for method in methods)
    return [error(x, truth) for x in (joint.mean("vector"), *others)]


def table_1(kinds, counts, draws):
    print("Table 1, ours (the paper's)")
    print(f"{'signal':10}{'false':7}{'ℓ2,1':17}{'VBJS (3.6)':17}{'VBJS (3.8)':17}pooled (3.6)")
    for kind in kinds:
        for false in counts:
            rng, paper = np.random.default_rng(false), TABLE_1[false][list(HEIGHTS).index(kind)]
            ours = np.mean([sparse_errors(rng, HEIGHTS[kind], false) for _ in range(draws)], 0)
            cells = "".join(f"{a:.4f} ({b:.4f})  " for a, b in zip(ours[:3], paper, strict=True))
            print(f"{kind:10}{false:<7}{cells}{ours[3]:.4f}", flush=True)


def example_1(rng):
    """Gaussian matrices. A false vector sees the signal with a step added."""
    t = np.linspace(-np.pi, np.pi, SIZE, endpoint=False)
    pieces = np.searchsorted(np.array([-6, -4, -2, 1, 3, 6]) * np.pi / 8, t + 1e-9)
    truth = np.choose(pieces, [0, 1.5, 0, 1.75 - t / 2 + np.sin(t - 0.25), 0, 2.75 * t - 5, 0])
    signals, forwards = np.tile(truth, (VECTORS, 1)), rng.normal(size=(VECTORS, SIZE, SIZE))
    for signal in signals[:FALSE]:
        signal += np.where(t <= rng.uniform(-1, 1), *rng.integers(-2, 3, 2))
    y = np.einsum("lmn,ln->lm", forwards, signals) + 0.4 * rng.normal(size=signals.shape)
    return t, truth, mmv.Problem(y, forwards, ops.PolynomialAnnihilation(SIZE, 2), 0.16)


def example_2(rng, variance):
    """Fourier data. For a false vector, half of the matrix's rows are not what they should be."""
    t = np.linspace(-1, 1, SIZE, endpoint=False)
    truth = np.cos(np.select([t < -0.5, t < 0.5], [1, 3], 7) * np.pi / 2 * t)
    fourier = np.fft.fft(np.eye(SIZE), norm="ortho")
    y = np.tile(fourier @ truth, (VECTORS, 1))
    for vector in y[:FALSE]:
        wrong = rng.normal(size=SIZE // 2) * (np.arange(SIZE // 2) < SIZE * 3 // 8)
        vector[rng.choice(SIZE, SIZE // 2, replace=False)] = wrong * (np.sin(t) @ truth) / SIZE**0.5
    y += np.sqrt(variance / 2) * rng.normal(size=(*y.shape, 2)) @ [1, 1j]
    transform = ops.PolynomialAnnihilation(SIZE, 2)
    return t, truth, mmv.Problem(y, fourier, transform, variance / 2, real=True)


# Name, simulation, row of the tables, and the place near a jump of table 3.
EXAMPLES = [
    ("Example 1", example_1, 0, 1.23),
    ("Example 2, noise as printed", lambda rng: example_2(rng, 0.75), 1, -0.55),
    ("Example 2, noise of an unscaled DFT", lambda rng: example_2(rng, 0.75 / SIZE), 1, -0.55),
]


def columns(problem, **settings):
    results = [
        mmv.solve(problem, mmv.VBJS(p, rule=rule, **settings))
        for rule in ("edges", "reciprocal")
        for p in (1, 2)
    ]
    best = results[0]["x_separate"].isel(vector=results[0]["chosen"])
    return xr.concat([best, *(result["x"] for result in results)], "column").values


def tables_2_and_3(examples, draws, folder):
    figure = Figure((4.5 * len(examples), 3.5), layout="constrained")
    print(f"\n{'':38}" + "".join(f"{name:12}" for name in COLUMNS))
    panels = figure.subplots(1, len(examples), squeeze=False)[0]
    for (name, simulate, row, place), axes in zip(examples, panels, strict=True):
        rng, found = np.random.default_rng(0), {"ours, its settings": [], "ours, defaults": []}
        for _ in range(draws):
            t, truth, problem = simulate(rng)
            papers = {"weight": rng.random(VECTORS), "mu": 1, "epsilon": 0.01}
            found["ours, its settings"].append(columns(problem, **papers) - truth)
            found["ours, defaults"].append(columns(problem) - truth)
        relative = {k: np.linalg.norm(v, axis=2) / np.linalg.norm(truth) for k, v in found.items()}
        near = {k: np.abs(v)[..., abs(t - place).argmin()] for k, v in found.items()}
        print(name)
        for title, paper, ours in [("table 2", TABLE_2, relative), ("table 3", TABLE_3, near)]:
            for label, values in ({"the paper": [paper[row]]} | ours).items():
                cells = "".join(f"{value:<12.4f}" for value in np.mean(values, 0))
                print(f"  {title}, {label:27}{cells}", flush=True)
        axes.plot(t, truth, "k--", label="truth")
        axes.plot(t, (truth + found["ours, defaults"][0][:3]).T, linewidth=1, label=COLUMNS[:3])
        axes.set_title(name)
    panels[0].legend()
    figure.savefig(folder / "false_vectors.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one draw of one case of each table")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--false", nargs="+", type=int, choices=TABLE_1, default=list(TABLE_1))
    parts = [*HEIGHTS, "smooth"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="which signals")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    quick, kinds = arguments.quick, [kind for kind in HEIGHTS if kind in arguments.only]
    draws = 1 if quick else arguments.draws
    if kinds:
        table_1(kinds[:1] if quick else kinds, [FALSE] if quick else arguments.false, draws)
    if "smooth" in arguments.only:
        tables_2_and_3(EXAMPLES[:1] if quick else EXAMPLES, draws, arguments.out)


if __name__ == "__main__":
    main()
