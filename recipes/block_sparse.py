"""Recover block-sparse signals.

The entries within a block are correlated, and BSBL learns how strongly. These are the experiments
of Zhang and Rao (2013), sections V-A to V-D. The paper gives curves and no tables, so each section
prints our figures under what the paper finds. NMSE is the squared error over the signal's energy.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import toeplitz

import mmvdist as mmv

RULES = ("bo", "em", "l1")
CLEAN = 1e-10  # the noise variance that stands for none
EXACT = 1e-5  # the largest NMSE that the paper counts as a success
# What each section varies, and its values unless --at gives others.
VARIED = {"A": "M / N", "B": "correlation", "C": "SNR (dB)", "D": "blocks"}
VALUES = {"A": (0.1, 0.15, 0.25), "B": (-0.95, 0, 0.5, 0.95), "C": (5, 15, 25), "D": (2, 4, 10)}
QUICK_VALUES = {"A": (0.1,), "B": (0.95,), "C": (5, 15), "D": (4,)}
QUICK_DRAWS = {"A": 2, "B": 4, "C": 1, "D": 1}
FINDINGS = {
    "A": "M non-zeros from M measurements in 99% of draws, by BO and EM from M / N = 0.25 at\n"
    "correlation 0.95, and by ℓ1 from 0.15 at correlation 0",
    "B": "learning the correlation helps greatly; ignored, its value does not matter",
    "C": "BO and EM nearly match least squares on the true support",
    "D": "sizes 4 and 8 do alike, and beat plain SBL",
}


def sensing_matrix(rng, rows, columns):
    matrix = rng.normal(size=(rows, columns))
    return matrix / np.linalg.norm(matrix, axis=0)


def correlated_block(rng, size, r):
    """Gaussian entries, of which two that are k apart have the correlation r^k."""
    return np.linalg.cholesky(toeplitz(r ** np.arange(size))) @ rng.normal(size=size)


def block_signal(rng, count, size, filled, correlations):
    """(count, size), with `filled` non-zero blocks whose correlations lie in the given range."""
    x = np.zeros((count, size))
    for place in rng.choice(count, filled, replace=False):
        x[place] = correlated_block(rng, size, rng.uniform(*correlations))
    return x


def nmse(x, truth):
    return np.sum((np.ravel(x) - truth.ravel()) ** 2) / np.sum(truth**2)


def solve_clean(forward, x, method, max_rounds=None):
    problem = mmv.Problem(forward @ x.ravel(), forward, noise_variance=CLEAN)
    return mmv.solve(problem, method, max_rounds=max_rounds)


def noisy_errors(rng, forward, x, snr, methods):
    """The NMSE of least squares on the true support, and of each method. The noise is unknown."""
    clean = forward @ x
    noise = rng.normal(size=len(forward))
    y = clean + noise * np.linalg.norm(clean) / np.linalg.norm(noise) * 10 ** (-snr / 20)
    oracle = np.linalg.lstsq(forward[:, x != 0], y)[0]
    errors = {"true support": nmse(oracle, x[x != 0])}
    for name, method in methods.items():
        errors[name] = nmse(mmv.solve(mmv.Problem(y, forward), method)["x"], x)
    return errors


def transition_draw(rng, rows, filled, r, rule):
    """V-A: the NMSE, and whether the blocks with the largest variances are the true ones."""
    forward = sensing_matrix(rng, rows, 1000)
    x = block_signal(rng, 40, 25, filled, (r, r))
    with warnings.catch_warnings():
        # Beyond the transition a solve may never settle. It is scored as it stands.
        warnings.simplefilter("ignore", mmv.ConvergenceWarning)
        result = solve_clean(forward, x, mmv.BSBL(25, rule), max_rounds=500)
    strongest = np.argsort(result["gamma"].values)[-filled:]
    return nmse(result["x"], x), set(strongest) == set(np.flatnonzero(x.any(axis=1)))


def correlation_draw(rng, r, rules):
    """V-B: whether each rule recovers 20 blocks of norm 1, with and without the correlation."""
    forward = sensing_matrix(rng, 100, 300)
    x = block_signal(rng, 75, 4, 20, (r, r))
    filled = x.any(axis=1)
    x[filled] /= np.linalg.norm(x[filled], axis=1, keepdims=True)
    successes = {}
    for rule in rules:
        for name, learn in (("learned", True), ("ignored", False)):
            result = solve_clean(forward, x, mmv.BSBL(4, rule, correlation=learn))
            successes[f"{rule}, {name}"] = nmse(result["x"], x) <= EXACT
    return successes


def noise_draw(rng, snr, rules):
    """V-C: 7 blocks of 8, in noise."""
    forward = sensing_matrix(rng, 128, 512)
    x = block_signal(rng, 64, 8, 7, (0.8, 1)).ravel()
    return noisy_errors(rng, forward, x, snr, {rule: mmv.BSBL(8, rule) for rule in rules})


def partition_draw(rng, blocks, rules):
    """V-D: 48 non-zeros in blocks of any size and place, at 15 dB."""
    blocks = int(blocks)
    cuts = np.sort(rng.choice(np.arange(1, 48), blocks - 1, replace=False))
    sizes = np.diff([0, *cuts, 48])
    zeros_before = np.sort(rng.choice(512 - 48, blocks, replace=False))
    x = np.zeros(512)
    for start, size in zip(zeros_before + np.r_[0, cuts], sizes, strict=True):
        x[start : start + size] = correlated_block(rng, size, rng.uniform(0.8, 1))
    methods = {"plain SBL": mmv.BSBL(1), "BSBL(4)": mmv.BSBL(4)}
    for size, rule in itertools.product((4, 8), rules):
        methods[f"EBSBL({size}) {rule}"] = mmv.EBSBL(size, rule)
    return noisy_errors(rng, sensing_matrix(rng, 192, 512), x, 15, methods)


def phase_transition(ratios, correlations, block_counts, rules, draws, axes):
    """Section V-A: the success rate as the non-zeros approach the number of measurements."""
    for ratio, r, rule in itertools.product(ratios, correlations, rules):
        rows = round(1000 * ratio)
        most = rows // 25
        counts = sorted(block_counts or range(max(most - 2, 1), most + 1))
        label = f"{rule}, M = {rows}, r = {r:g}"
        rates = []
        for count in counts:
            rngs = [np.random.default_rng(seed) for seed in range(draws)]
            outcomes = [transition_draw(rng, rows, count, r, rule) for rng in rngs]
            errors, right_blocks = np.transpose(outcomes)
            rates.append(np.mean(errors <= EXACT))
            print(
                f"  {label}, {25 * count} non-zeros: exact in {np.sum(errors <= EXACT)}, "
                f"right blocks in {right_blocks.sum():.0f}, median NMSE {np.median(errors):.0e}",
                flush=True,
            )
        axes.plot(25 * np.array(counts) / rows, rates, "o-", label=label)
    axes.set(xlabel="non-zeros / measurements", ylabel="success rate", ylim=(-0.05, 1.05))
    axes.legend(fontsize="small")


def sweep(section, values, rules, draws, axes):
    """Sections V-B to V-D: the mean over the draws at each value."""
    draw = {"B": correlation_draw, "C": noise_draw, "D": partition_draw}[section]
    measured = "success rate" if section == "B" else "NMSE"
    table = []
    for value in values:
        outcomes = [draw(np.random.default_rng(seed), value, rules) for seed in range(draws)]
        means = {name: np.mean([one[name] for one in outcomes]) for name in outcomes[0]}
        cells = "; ".join(f"{name} {mean:.3g}" for name, mean in means.items())
        print(f"  {measured} at {VARIED[section]} = {value:g}: {cells}", flush=True)
        table.append(means)
    if len(values) == 1:
        bars = axes.barh(list(table[0]), list(table[0].values()))
        axes.bar_label(bars, fmt="%.2g", padding=3)
        axes.margins(x=0.15)
        axes.locator_params(axis="x", nbins=5)
        axes.set_xlabel(f"{measured} at {VARIED[section]} = {values[0]:g}")
    else:
        for name in table[0]:
            axes.plot(values, [means[name] for means in table], "o-", label=name)
        axes.set(xlabel=VARIED[section], ylabel=measured)
        axes.set_yscale("log" if measured == "NMSE" else "linear")
        axes.legend(fontsize="small")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few draws of BO at a few points")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    parser.add_argument(
        "--sections", nargs="+", choices=VARIED, default=list(VARIED), help="the experiments to run"
    )
    varied = "; ".join(f"{section}: {name}" for section, name in VARIED.items())
    parser.add_argument("--at", nargs="+", type=float, help=f"a section's values ({varied})")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES, help="BSBL's rules")
    parser.add_argument("--draws", type=int, default=20, help="random problems at each point")
    parser.add_argument(
        "--correlations", nargs="+", type=float, default=(0, 0.95), help="A: those within a block"
    )
    parser.add_argument(
        "--blocks",
        nargs="+",
        type=int,
        choices=range(1, 41),
        metavar="COUNT",
        help="A: how many blocks of 25 are non-zero (default: the three counts up to M / 25)",
    )
    arguments = parser.parse_args()
    if arguments.at and len(arguments.sections) > 1:
        parser.error("--at needs one of --sections")
    arguments.out.mkdir(parents=True, exist_ok=True)

    columns = min(len(arguments.sections), 2)
    rows = (len(arguments.sections) + 1) // 2
    figure = Figure((5 * columns, 3.6 * rows), layout="constrained")
    for place, section in enumerate(arguments.sections, start=1):
        values = sorted(arguments.at or VALUES[section])
        draws, rules, correlations = arguments.draws, arguments.rules, arguments.correlations
        if arguments.quick:
            values, draws = QUICK_VALUES[section], QUICK_DRAWS[section]
            rules, correlations = ["bo"], [0.95]
        print(f"V-{section} (draws: {draws}). The paper: {FINDINGS[section]}.")
        axes = figure.add_subplot(rows, columns, place, title=f"Section V-{section}")
        if section == "A":
            phase_transition(values, correlations, arguments.blocks, rules, draws, axes)
        else:
            sweep(section, values, rules, draws, axes)
    figure.savefig(arguments.out / "block_sparse.png")


if __name__ == "__main__":
    main()
