"""Train the networks of `ImagePrior`'s rule for θ, on pictures that are drawn here.

    python -m training.train_rule mmvdist/priors/image/rule.json

It takes about a quarter of an hour on one core. A pool holds runs of all ages. Each step takes a
few of them two rounds further, with the package's own frames and equations, and follows the
gradient of their error. So the rule learns both the first rounds and the fixed point.
"""

import argparse
import json
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.example_libraries import optimizers

from mmvdist.linalg.cg import Accuracy, conjugate_gradients
from mmvdist.methods.image.equations import Equations
from mmvdist.methods.image.evidence import FLOOR
from mmvdist.priors.image.framelet import BANDS
from mmvdist.priors.image.pyramid import Pyramid
from mmvdist.priors.image.rule import INPUTS, Rule
from mmvdist.priors.image.series import own_frame
from mmvdist.problem.images import Likelihood
from mmvdist.problem.operator_images import SINGLE
from training.pictures import picture
from training.problems import SHAPE, Problem, problem

WIDTHS = INPUTS, 16, 16, BANDS - 1  # of the layers
POOL, BATCH, ROUNDS = 32, 4, 2  # runs, runs in a step, and rounds in a step
REPLACED = 0.16  # the chance that a run leaves the pool after a step
RATE, LARGEST_GRADIENT = 1e-2, 0.5
# The weights of what the loss counts beside the error. Real pictures are only in part like ours, so
# the finest scale must earn each departure from expectation-maximisation.
UNREST, NOISE_BIAS, DEPARTURE = 2.0, 1.5, 0.012


class Run(NamedTuple):
    problem: Problem
    x: np.ndarray
    draw: np.ndarray
    rounds: int


def solve(system, right, start, steps):
    """A few steps of CG, with the gradient of the exact solution."""

    def by_cg(start, accuracy):
        return lambda _, right: conjugate_gradients(system, right, start, accuracy)[0]

    forward = by_cg(start, Accuracy(1e-6, steps, SINGLE.reduction))
    backward = by_cg(None, Accuracy(1e-6, 10, 0.1))
    return jax.lax.custom_linear_solve(system.matrix, right, forward, backward, symmetric=True)


def rule_for(networks, run):
    own = run.problem
    floor = own.variance * jnp.where(run.rounds == 0, 1.0, FLOOR)
    return Rule(networks, 1 / (own.mask.mean() * own.spectrum.mean()), floor)


def next_round(networks, run):
    """The run after one more round, and the weights of that round's finest scale."""
    own, rule = run.problem, rule_for(networks, run)
    frame = Pyramid.learned(lambda *scale: own_frame(*scale)[0], run.x, run.draw, SHAPE, rule)
    diagonal, spectra = own.mask * own.spectrum.mean(), own.mask.mean() * own.spectrum[None]
    back = own.gram(own.truth) + own.noise
    equations = Equations(Likelihood(back, own.gram, diagonal, spectra, None, None), frame, 1.0)
    x = solve(equations.system, equations.for_mean, run.x, SINGLE.steps[0])
    draw = solve(equations.system, equations.for_deviation(own.probe), run.draw, SINGLE.steps[1])
    return Run(own, x, draw, run.rounds + 1), frame.weights[0]


def noise_bias(run):
    """The relative error that MacKay's rule would make in the noise variance, on average."""
    own, error = run.problem, run.x - run.problem.truth
    used = jnp.vdot(run.draw, own.gram(run.draw))
    excess = jnp.vdot(error, own.gram(error)) - 2 * jnp.vdot(error, own.noise) + used
    return excess / jnp.maximum(own.measurements - used, 0.2 * own.measurements)


def loss(networks, first):
    """The logarithm of the squared error, so that easy and hard problems count alike."""
    run, weights = last, _ = next_round(networks, first)
    for _ in range(ROUNDS - 1):
        last, (run, _) = run, next_round(networks, run)
    error, move = (jnp.mean((run.x - other) ** 2) for other in (run.problem.truth, last.x))
    no_factor = rule_for(jax.tree.map(jnp.zeros_like, networks), first)
    plain = own_frame(first.x, first.draw, SHAPE, no_factor)[0].own_weights
    total = jnp.log(error + UNREST * (run.rounds > 4) * move)
    total += NOISE_BIAS * (run.rounds > 2) * jnp.log1p(noise_bias(run) ** 2)
    return total + DEPARTURE * jnp.mean(jnp.log(weights[:, 1:] / plain[:, 1:]) ** 2), run


def first_network(random, output):
    """Random hidden layers, and a last one that gives about this `output` everywhere."""
    *hidden, (matrix, bias) = (
        (np.float32(random.normal(0, 2 / inputs**0.5, (units, inputs))), np.zeros(units, "f4"))
        for inputs, units in pairwise(WIDTHS)
    )
    return *hidden, (0.03 * matrix, bias + output)


def train(steps, pictures, seed=0):
    random = np.random.default_rng(seed)
    drawn = np.stack([picture(random) for _ in range(pictures)])
    networks = tuple(
        first_network(random, -0.5 if scale else 0.2) for scale in range(SINGLE.scales)
    )

    def new_run():
        own = problem(random, drawn)
        return Run(own, own.start, np.zeros_like(own.start), 0)

    def rate(number):
        """It rises at first, holds for a third of the steps, and then falls."""
        return RATE * jnp.minimum((number + 1) / 20, jnp.minimum(1, 1.5 * (1 - number / steps)))

    initial, update, networks_of = optimizers.adam(rate, b2=0.99)

    @jax.jit
    def step(number, state, runs):
        def of_run(run):
            (value, run), gradient = jax.value_and_grad(loss, has_aux=True)(networks_of(state), run)
            gradient = jax.tree.map(jnp.nan_to_num, gradient)
            return value, run, optimizers.clip_grads(gradient, LARGEST_GRADIENT)

        values, runs, gradients = jax.lax.map(of_run, runs)
        return (
            update(number, jax.tree.map(lambda each: each.mean(0), gradients), state),
            values,
            runs,
        )

    state, pool, losses = initial(networks), [new_run() for _ in range(POOL)], []
    for number in range(steps):
        chosen = random.choice(POOL, BATCH, replace=False)
        runs = jax.tree.map(lambda *each: np.stack(each), *(pool[place] for place in chosen))
        state, values, runs = step(number, state, runs)
        leaves, layout = jax.tree.flatten(jax.device_get(runs))
        for place, value, *own in zip(chosen, values, *leaves, strict=True):
            stays = np.isfinite(value) and random.random() > REPLACED
            pool[place] = layout.unflatten(own) if stays else new_run()
        losses.append(np.mean(values))
        if len(losses) % 100 == 0:
            print(f"step {len(losses)}: loss {np.nanmean(losses[-100:]):.3f}", flush=True)
    return networks_of(state)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--pictures", type=int, default=500)
    arguments = parser.parse_args()
    networks = train(arguments.steps, arguments.pictures)
    rounded = jax.tree.map(lambda values: np.asarray(values, float).round(4).tolist(), networks)
    arguments.output.write_text(json.dumps(rounded).replace("], ", "],\n") + "\n")


if __name__ == "__main__":
    main()
