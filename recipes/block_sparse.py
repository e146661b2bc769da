"""Recover block-sparse signals whose entries are correlated within a block.

Zhang and Rao (2013), sections V-A to V-D. The paper gives curves and no tables, so each section
prints our figures under what the paper finds.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import toeplitz

import mmvdist as mmv

RULES = ("bo", "em", "l1")
CLEAN = 1e-10  # the noise variance that stands for none


def sensing(rng, rows, columns):
    matrix = rng.normal(size=(rows, columns))
    return matrix / np.linalg.norm(matrix, axis=0)


def block(rng, size, r):
    return np.linalg.cholesky(toeplitz(r ** np.arange(size))) @ rng.normal(size=size)


def blocky(rng, count, size, filled, correlations):
    x = np.zeros((count, size))
    for place in rng.choice(count, filled, replace=False):
        x[place] = block(rng, size, rng.uniform(*correlations))
    return x


def nmse(x, truth):
    return np.sum((np.ravel(x) - truth) ** 2) / np.sum(truth**2)


def succeeds(forward, x, method):
    result = mmv.solve(mmv.Problem(forward @ x, forward, noise_variance=CLEAN), method)
    return nmse(result["x"], x) <= 1e-5


def noisy_errors(rng, forward, x, snr, methods):
    """The NMSE of least squares on the true support, and of each method. The noise is unknown."""
    clean, noise = forward @ x, rng.normal(size=len(forward))
    y = clean + noise * np.linalg.norm(clean) / np.linalg.norm(noise) * 10 ** (-snr / 20)
    oracle, problem = np.linalg.lstsq(forward[:, x != 0], y)[0], mmv.Problem(y, forward)
    found = {name: nmse(mmv.solve(problem, method)["x"], x) for name, method in methods.items()}
    return {"true support": nmse(oracle, x[x != 0])} | found


def phase_transition(rng, delta, rules):
    """V-A: the most non-zeros a measurement at which this draw is recovered, by bisection."""
    forward, found = sensing(rng, round(1000 * delta), 1000), {}
    for r in (0, 0.95):
        for rule in rules:
            good, bad = 0, len(forward) // 25 + 1
            while bad - good > 1:
                middle = (good + bad) // 2
                x = blocky(rng, 40, 25, middle, (r, r)).ravel()
                solved = succeeds(forward, x, mmv.BSBL(25, rule))
                good, bad = (middle, bad) if solved else (good, middle)
            found[f"{rule}, r = {r}"] = 25 * good / len(forward)
    return found


def correlation(rng, r, rules):
    """V-B."""
    forward, x = sensing(rng, 100, 300), blocky(rng, 75, 4, 20, (r, r))
    x = (x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-30)).ravel()
    return {
        f"{rule}, {name}": succeeds(forward, x, mmv.BSBL(4, rule, name == "learned"))
        for rule in rules
        for name in ("learned", "ignored")
    }


def noise(rng, snr, rules):
    """V-C."""
    forward, x = sensing(rng, 128, 512), blocky(rng, 64, 8, 7, (0.8, 1)).ravel()
    return noisy_errors(rng, forward, x, snr, {rule: mmv.BSBL(8, rule) for rule in rules})


def unknown_partition(rng, runs, rules):
    """V-D: 48 non-zeros in `runs` blocks of any size and place, at 15 dB."""
    sizes = np.diff([0, *np.sort(rng.choice(np.arange(1, 48), runs - 1, replace=False)), 48])
    starts, x = np.sort(rng.choice(512 - 48, runs, replace=False)), np.zeros(512)
    for start, size in zip(starts + sizes.cumsum() - sizes, sizes, strict=True):
        x[start : start + size] = block(rng, size, rng.uniform(0.8, 1))
    methods = {"plain SBL": mmv.BSBL(1), "BSBL(4)": mmv.BSBL(4)}
    methods |= {f"EBSBL({h}) {rule}": mmv.EBSBL(h, rule) for h in (4, 8) for rule in rules}
    return noisy_errors(rng, sensing(rng, 192, 512), x, 15, methods)


# One draw, what is varied and its values, what is measured, and what the paper finds.
SECTIONS = {
    "A": (phase_transition, "M / N", (0.1, 0.2, 0.3), "non-zeros / M",
          "correlation raises the limit; at 0.95, BO and EM reach 1 from M / N = 0.25"),
    "B": (correlation, "correlation", (0.95, 0.5, 0, -0.95), "success rate",
          "learning the correlation helps greatly; ignored, its value does not matter"),
    "C": (noise, "SNR in dB", (15, 5, 25), "NMSE",
          "BO and EM nearly match least squares on the true support"),
    "D": (unknown_partition, "blocks", (4, 2, 10), "NMSE",
          "sizes 4 and 8 do alike, and beat plain SBL"),
}  # fmt: skip


def run(section, values, draws, rules, axes):
    trial, varied, usual, measured, finding = SECTIONS[section]
    print(f"\nV-{section}: {measured}, mean of {draws} draws. The paper: {finding}.")
    values, table = sorted(values or usual), []
    for value in values:
        value = int(value) if section == "D" else value
        found = [trial(np.random.default_rng(seed), value, rules) for seed in range(draws)]
        table.append({name: np.mean([one[name] for one in found]) for name in found[0]})
        cells = "; ".join(f"{name} {mean:.3g}" for name, mean in table[-1].items())
        print(f"  {varied} {value:g}: {cells}", flush=True)
    axes.plot(values, [list(row.values()) for row in table], "o-", label=list(table[0]))
    axes.set(title=f"V-{section}", xlabel=varied, ylabel=measured)
    axes.set_yscale("log" if measured == "NMSE" else "linear")
    axes.legend(fontsize="small")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one draw of BO at one point each")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--at", nargs="+", type=float, help="the values that a section varies")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES)
    parser.add_argument("--draws", type=int, default=20)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.at and len(arguments.sections) > 1:
        parser.error("--at needs one of --sections")
    figure = Figure((4.5 * len(arguments.sections), 3.8), layout="constrained")
    panels = figure.subplots(1, len(arguments.sections), squeeze=False)[0]
    for section, axes in zip(arguments.sections, panels, strict=True):
        if arguments.quick:
            run(section, SECTIONS[section][2][:1], 1, ["bo"], axes)
        else:
            run(section, arguments.at, arguments.draws, arguments.rules, axes)
    figure.savefig(arguments.out / "block_sparse.png")


if __name__ == "__main__":
    main()
