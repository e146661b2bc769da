"""Recover a signal when some measurements are false.

There are ten measurements of one signal, and VBJS is not told which of them to distrust. This
prints our mean relative errors beside those of Gelb and Scarnati (2018), tables 1 to 3, and draws
the first draw of each piecewise smooth example. (3.6) and (3.8) are the paper's two rules for the
weights.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mmvdist as mmv
from mmvdist import operators as ops

VECTORS, FALSE, SIZE = 10, 5, 128
FOURIER_NOISE_VARIANCE = 0.75  # of a complex sample in example 2
HEIGHTS = {
    "binary": lambda rng, count: np.ones(count),
    "uniform": lambda rng, count: rng.random(count),
    "gaussian": lambda rng, count: rng.normal(size=count),
}
# By the number of false vectors and the kind of heights: ℓ2,1, then VBJS with (3.6) and (3.8).
TABLE_1 = {
    0: [(0.0127, 0.0104, 0.0383), (0.0254, 0.0244, 0.0579), (0.0142, 0.0153, 0.0388)],
    2: [(0.1724, 0.0094, 0.0288), (0.1068, 0.0234, 0.0594), (0.1304, 0.0144, 0.0314)],
    5: [(0.2961, 0.0108, 0.0499), (0.2943, 0.0243, 0.0621), (0.1249, 0.0168, 0.0262)],
    9: [(0.1543, 0.0083, 0.0358), (0.3089, 0.0196, 0.0775), (0.1233, 0.0128, 0.0397)],
}
# By example: the relative error, and the absolute error at a place near a jump.
COLUMNS = ("one vector", "ℓ1 (3.6)", "ℓ2 (3.6)", "ℓ1 (3.8)", "ℓ2 (3.8)")
TABLE_2 = {1: (0.0844, 0.0335, 0.0393, 0.4173, 0.1694), 2: (0.0692, 0.0536, 0.0716, 0.3142, 0.0959)}
TABLE_3 = {1: (0.1417, 0.0048, 0.0285, 0.3440, 0.4276), 2: (0.0131, 0.0206, 0.0132, 0.3738, 0.1325)}
NEAR_A_JUMP = {1: 1.23, 2: -0.55}


def relative_error(x, truth):
    return np.linalg.norm(np.asarray(x) - truth, axis=-1) / np.linalg.norm(truth)


def sparse_errors(rng, heights, false):
    """One draw. The noise's deviation is 0.1: at the printed 1 no method can reach the table."""
    forward = rng.normal(size=(100, 256))
    truth = np.zeros(256)
    truth[rng.choice(256, 20, replace=False)] = heights(rng, 20)
    # Each false vector sees one spike too many.
    signals = np.tile(truth, (VECTORS, 1))
    signals[np.arange(false), rng.choice(256, false, replace=False)] += heights(rng, false)
    y = signals @ forward.T + 0.1 * rng.normal(size=(VECTORS, 100))
    problem = mmv.Problem(y, forward, noise_variance=0.01)
    estimates = [mmv.solve(problem, mmv.L21())["x"].mean("vector")]
    for method in (mmv.VBJS(), mmv.VBJS(rule="reciprocal"), mmv.VBJS(pool=True)):
        estimates.append(mmv.solve(problem, method)["x"])
    return relative_error(estimates, truth)


def table_1(kinds, counts, draws):
    print("Table 1, ours (the paper's)")
    print(f"{'signal':10}{'false':7}{'ℓ2,1':17}{'VBJS (3.6)':17}{'VBJS (3.8)':17}pooled (3.6)")
    for kind in kinds:
        for false in counts:
            rng = np.random.default_rng(false)
            errors = [sparse_errors(rng, HEIGHTS[kind], false) for _ in range(draws)]
            *ours, pooled = np.mean(errors, axis=0)
            paper = TABLE_1[false][list(HEIGHTS).index(kind)]
            cells = "".join(f"{a:.4f} ({b:.4f})  " for a, b in zip(ours, paper, strict=True))
            print(f"{kind:10}{false:<7}{cells}{pooled:.4f}", flush=True)


def example_1(rng):
    """Gaussian matrices. A false vector sees the signal with a step added."""
    t = np.linspace(-np.pi, np.pi, SIZE, endpoint=False)
    jumps = np.array([-6, -4, -2, 1, 3, 6]) * np.pi / 8
    piece = np.searchsorted(jumps, t + 1e-9)  # a point on a jump belongs to the piece after it
    truth = np.choose(piece, [0, 1.5, 0, 1.75 - t / 2 + np.sin(t - 0.25), 0, 2.75 * t - 5, 0])
    forwards = rng.normal(size=(VECTORS, SIZE, SIZE))
    signals = np.tile(truth, (VECTORS, 1))
    for signal in signals[:FALSE]:
        step = rng.uniform(-1, 1)
        left, right = rng.integers(-2, 3, 2)
        signal += np.where(t <= step, left, right)
    y = np.einsum("lmn,ln->lm", forwards, signals) + 0.4 * rng.normal(size=signals.shape)
    return t, truth, mmv.Problem(y, forwards, ops.PolynomialAnnihilation(SIZE, 2), 0.16)


def three_cosines():
    """The grid of example 2, and its signal as three pieces that are zero outside their parts."""
    t = np.linspace(-1, 1, SIZE, endpoint=False)
    parts = [t < -0.5, (t >= -0.5) & (t < 0.5), t >= 0.5]
    return t, np.cos(np.outer([1, 3, 7], np.pi / 2 * t)) * parts


def example_2(rng, scale=1.0, faults_known=True):
    """Fourier data, by the DFT times `scale`. A false vector's matrix has lost half of its rows.

    With `faults_known`, the solver is given each vector's own matrix. Otherwise it has the DFT.
    """
    t, pieces = three_cosines()
    truth = pieces.sum(axis=0)
    fourier = scale * np.fft.fft(np.eye(SIZE))
    forwards = np.tile(fourier, (VECTORS, 1, 1))
    for forward in forwards[:FALSE]:
        lost = rng.choice(SIZE, SIZE // 2, replace=False)
        replaced = lost[: 3 * len(lost) // 4]
        forward[lost] = 0
        forward[replaced] = scale * np.outer(rng.normal(size=len(replaced)), np.sin(t))
    variance = FOURIER_NOISE_VARIANCE / 2  # of the real part, and of the imaginary part
    noise = np.sqrt(variance) * rng.normal(size=(VECTORS, SIZE, 2))
    y = forwards @ truth + noise[..., 0] + 1j * noise[..., 1]
    assumed = forwards if faults_known else fourier
    transform = ops.PolynomialAnnihilation(SIZE, 2)
    return t, truth, mmv.Problem(y, assumed, transform, variance, real=True)


def oracle_error(draws=10_000):
    """Example 2 as printed, by a fit to one true vector that knows all but the pieces' heights."""
    _, pieces = three_cosines()
    truth = pieces.sum(axis=0)
    # The DFT over √N is unitary, so its inverse leaves the noise white and as strong.
    noise = np.sqrt(FOURIER_NOISE_VARIANCE / 2) * np.random.default_rng(0).normal(
        size=(draws, SIZE)
    )
    heights = np.linalg.lstsq(pieces.T, (truth + noise).T)[0]
    return relative_error(heights.T @ pieces, truth).mean()


# The title, the paper's number of the example, and the simulation.
EXAMPLES = {
    "1": ("Example 1", 1, example_1),
    "2": ("Example 2, with the plain DFT", 2, example_2),
    "2-hidden": ("Example 2, faults unknown", 2, partial(example_2, faults_known=False)),
    "2-printed": ("Example 2, with the DFT over √N", 2, partial(example_2, scale=SIZE**-0.5)),
}


def estimates(problem, **settings):
    """One signal for each of COLUMNS."""
    results = [
        mmv.solve(problem, mmv.VBJS(p, rule=rule, **settings))
        for rule in ("edges", "reciprocal")
        for p in (1, 2)
    ]
    best_alone = results[0]["x_separate"].isel(vector=results[0]["chosen"])
    return np.array([best_alone, *(result["x"] for result in results)])


def print_row(label, values):
    print(f"  {label:32}" + "".join(f"{value:<12.4f}" for value in values).rstrip(), flush=True)


def tables_2_and_3(example, draws, axes):
    title, number, simulate = EXAMPLES[example]
    rng = np.random.default_rng(0)
    as_paper, by_default = [], []
    for _ in range(draws):
        t, truth, problem = simulate(rng)
        as_paper.append(estimates(problem, weight=rng.random(VECTORS), mu=1, epsilon=0.01))
        by_default.append(estimates(problem))
    ours = {"its settings": np.array(as_paper), "our defaults": np.array(by_default)}

    print(f"\n{title:34}" + "".join(f"{name:12}" for name in COLUMNS).rstrip())
    print_row("table 2, the paper", TABLE_2[number])
    for name, x in ours.items():
        errors = relative_error(x, truth)
        print_row(f"table 2, {name}", errors.mean(axis=0))
        if draws > 1:
            print_row("  deviation of one draw", errors.std(axis=0, ddof=1))
    print_row("table 3, the paper", TABLE_3[number])
    near = abs(t - NEAR_A_JUMP[number]).argmin()
    for name, x in ours.items():
        print_row(f"table 3, {name}", abs(x - truth)[..., near].mean(axis=0))
    if number == 2:
        print(f"  With the DFT over √N, an oracle's relative error is {oracle_error():.4f}.")

    axes.plot(t, truth, "k--", label="truth")
    best_alone, by_l1 = as_paper[0][:2]
    axes.plot(t, best_alone, ".", color="grey", markersize=4, label="the best vector alone")
    axes.plot(t, by_l1, "C1", label="VBJS, ℓ1 (3.6)")
    axes.set(title=title, xlabel="position", ylabel="signal")
    axes.legend()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one draw of one case of each table")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    parser.add_argument("--draws", type=int, default=20, help="random problems for each figure")
    parser.add_argument(
        "--false",
        nargs="+",
        type=int,
        choices=TABLE_1,
        default=list(TABLE_1),
        help="table 1: how many of the ten vectors are false",
    )
    signals = [*HEIGHTS, "smooth"]
    parser.add_argument(
        "--only",
        nargs="+",
        choices=signals,
        default=signals,
        help="the sparse signals of table 1, or the smooth ones of tables 2 and 3",
    )
    parser.add_argument(
        "--examples",
        nargs="+",
        choices=EXAMPLES,
        default=["1", "2"],
        help="the smooth signals. 2-printed divides the DFT by √N, as the paper's text does; "
        "2-hidden does not tell the solver the false vectors' matrices",
    )
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    kinds = [kind for kind in HEIGHTS if kind in arguments.only]
    counts, examples, draws = arguments.false, arguments.examples, arguments.draws
    if arguments.quick:
        kinds, counts, examples, draws = kinds[:1], [FALSE], examples[-1:], 1

    if kinds:
        table_1(kinds, counts, draws)
    if "smooth" in arguments.only:
        figure = Figure((8, 3.8 * len(examples)), layout="constrained")
        for place, example in enumerate(examples, start=1):
            tables_2_and_3(example, draws, figure.add_subplot(len(examples), 1, place))
        figure.savefig(arguments.out / "false_vectors.png")


if __name__ == "__main__":
    main()
