"""Effective draws a second of `mmvdist.sample` and of NumPyro's NUTS, on the paper's deblurring.

Both run four chains of the same model on all cores, each in a new process with no compilation
cache, so the times include compiling and warm-up. The size is ArviZ's bulk estimate, at its worst
over all of x and θ. MMVDIST_TEST_DATA names the folder with the data.
"""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS

import mmvdist as mmv
from mmvdist import operators as ops

CHAINS, NUTS_WARMUP = 4, 500


def gibbs(problem, prior, draws):
    posterior = mmv.sample(problem, prior, chains=CHAINS, draws=draws)["posterior"]
    return {name: posterior[name].values for name in ("x", "theta")}


def nuts(problem, prior, draws):
    kernel = NUTS(mmv.sampling.model(problem, prior))
    mcmc = MCMC(
        kernel, num_warmup=NUTS_WARMUP, num_samples=draws, num_chains=CHAINS, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    found = mcmc.get_samples(group_by_chain=True)
    return {name: np.asarray(found[name]) for name in ("x", "theta")}


def timed(sampler, draws):
    jax.config.update("jax_enable_compilation_cache", False)
    if sampler is nuts:
        numpyro.set_host_device_count(CHAINS)
        numpyro.enable_x64()
    data = np.load(Path(os.environ["MMVDIST_TEST_DATA"], "reference", "deblurring.npz"))
    problem = mmv.Problem(data["y"], data["forward"], ops.Difference(40), data["noise_variance"])
    start = time.perf_counter()
    found = sampler(problem, mmv.GeneralizedGamma(r=-1, beta=1, vartheta=1e-4), draws)
    return time.perf_counter() - start, found


def main():
    import arviz

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--draws", type=int, nargs="+", default=[3500, 8000], help="in each of our chains"
    )
    parser.add_argument("--nuts-draws", type=int, default=4000, help="in each chain of NUTS")
    arguments, rates = parser.parse_args(), []
    for sampler, draws in [(nuts, arguments.nuts_draws), *((gibbs, n) for n in arguments.draws)]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, found = pool.submit(timed, sampler, draws).result()
        posterior = arviz.convert_to_dataset(found)
        size = min(float(values.min()) for values in arviz.ess(posterior).values())
        rhat = max(float(values.max()) for values in arviz.rhat(posterior).values())
        rates.append(size / seconds)
        print(
            f"{sampler.__name__}: {CHAINS} x {draws} draws in {seconds:.1f} s, R-hat {rhat:.3f}, "
            f"effective size {size:.0f}, {rates[-1]:.1f} a second, "
            f"{rates[-1] / rates[0]:.0f} times NUTS",
            flush=True,
        )


if __name__ == "__main__":
    main()
