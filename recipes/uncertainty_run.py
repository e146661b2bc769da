"""Put error bars on signals and on a scan.

Four blurred signals share their edges. The Gaussian at the MAP takes the edges' places as known.
The full posterior does not, so its bands are wider just there, and it can say how probable each
place is. A simulated scan then goes through the same steps, with a store that could be resumed.
`--quick` leaves the scan out, and `--quick --only scan` runs a tiny one.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mmvdist as mmv
from mmvdist import operators as ops

SIZE, NOISE_VARIANCE, WIDTH = 40, 1e-2, 3e-2
GRID = np.linspace(0, 1, SIZE)
EDGES = (0.06, 0.3, 0.45, 0.6, 0.68)


def simulate():
    rng = np.random.default_rng(0)
    levels = rng.random((4, len(EDGES) + 1))
    piece = np.searchsorted(EDGES, GRID)  # which level each point has
    truth = levels[:, piece]
    blur = np.exp(-((GRID[:, None] - GRID) ** 2) / (2 * WIDTH**2))
    blur /= np.sqrt(2 * np.pi * WIDTH**2) * SIZE
    y = truth @ blur.T + np.sqrt(NOISE_VARIANCE) * rng.normal(size=truth.shape)
    return truth, mmv.Problem(y, blur, ops.Difference(SIZE), NOISE_VARIANCE)


def tell_diagnostics(posterior):
    """Look at these before anything else: a chain that has not mixed understates every spread."""
    rhat, size = posterior.attrs["worst_rhat"], posterior.attrs["worst_ess"]
    print(f"  R-hat at most {rhat:.3f}, effective sample size at least {size:.0f}")


def signals(draws, out):
    truth, problem = simulate()
    at_map = mmv.solve(problem, mmv.IAS(r=-1, beta=1, vartheta=1e-4), std=True)
    posterior = mmv.sample(problem, mmv.GeneralizedGamma(r=-1, beta=1, vartheta=1e-4), draws=draws)
    print("deblurring")
    tell_diagnostics(posterior)

    figure = Figure((8, 8), layout="constrained")
    *bands, edges = figure.subplots(3, 1, sharex=True)
    for axes, name, result, centre in (
        (bands[0], "Gaussian at the MAP", at_map, at_map["x"]),
        (bands[1], "full posterior", posterior, posterior["summary"]["x_mean"]),
    ):
        ends = mmv.sampling.interval(result, 0.9)
        held = ((ends["lower"] <= truth) & (truth <= ends["upper"])).mean().item()
        error = np.linalg.norm(centre - truth) / np.linalg.norm(truth)
        print(f"  {name}: error {error:.3f}, {held:.0%} of the truth in the 90% interval")
        axes.fill_between(GRID, ends["lower"][0], ends["upper"][0], alpha=0.3, label="90% interval")
        axes.plot(GRID, centre[0], label="estimate")
        axes.plot(GRID, truth[0], "k.", label="truth")
        axes.set(title=name, ylabel="the first signal")
    bands[0].legend()

    # Any function of the draws has a posterior too: here, whether some signal jumps by over 0.2.
    jumps = (abs(posterior["posterior"]["x"].diff("position")) > 0.2).any("vector")
    edges.bar((GRID[1:] + GRID[:-1]) / 2, jumps.mean(("chain", "draw")), 0.8 / SIZE)
    edges.set(title="edges in the full posterior", xlabel="position", ylabel="probability")
    figure.savefig(out / "uncertainty_signals.png")


def scan(size, acceleration, draws, warmup, out):
    data = mmv.mri.example_scan(size, 4, acceleration=acceleration)
    with tempfile.TemporaryDirectory() as folder:
        # With a lasting path, running this line again would continue after a crash.
        store = Path(folder, "posterior.zarr")
        posterior = mmv.mri.sample(data, draws=draws, warmup=warmup, store=store, resume=True)
        print("scan")
        tell_diagnostics(posterior)
        patch = {dim: slice(size // 2 - 3, size // 2 + 3) for dim in ("row", "column")}
        # Neighbouring pixels' errors are correlated, so this needs the draws and not `image_std`.
        means = posterior["posterior"]["image"].isel(patch).mean(("row", "column")).values
        truth = data["truth"].isel(patch).mean().item()
        print(f"  a patch's mean is {means.mean():.4g} ± {means.std():.2g}, and truly {truth:.4g}")
        mmv.plot.draw(posterior).savefig(out / "uncertainty_scan.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few draws, and the signals only")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for figures")
    parser.add_argument("--only", choices=("signals", "scan"), help="run one of the two parts")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.quick and arguments.only == "scan":
        scan(size=32, acceleration=2, draws=70, warmup=10, out=arguments.out)
    elif arguments.quick:
        signals(draws=100, out=arguments.out)
    else:
        if arguments.only != "scan":
            signals(draws=1000, out=arguments.out)
        if arguments.only != "signals":
            scan(size=96, acceleration=3, draws=200, warmup=50, out=arguments.out)


if __name__ == "__main__":
    main()
