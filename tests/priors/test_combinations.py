"""Every cell of the manual's table of priors and methods works, or is refused for its reason."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest

import mmvdist as mmv
from tests.mri.phantoms import error

pytestmark = pytest.mark.filterwarnings(
    "ignore:the chains have not mixed",
    "ignore:.* draws of NUTS diverged",
    "ignore:.* refits did not settle",
)


class LogNormal(mmv.Prior):
    def log_density(self, t):
        return -jnp.log(t) - jnp.log(t) ** 2 / 18


TRUTH = np.zeros((4, 4))
TRUTH[1, :2], TRUTH[3, 3] = 2, 3
NOISE = 0.1 * np.random.default_rng(0).normal(size=(3, 4, 4))
PRIORS = {
    "`GeneralizedGamma`": mmv.GeneralizedGamma(),
    "`GammaPrecision`": mmv.GammaPrecision(),
    "`Horseshoe`": mmv.Horseshoe(),
    "`Laplace`": mmv.Laplace(),
    "`StudentT`": mmv.StudentT(),
    "[your own](extending.md#a-prior)": LogNormal(),
    "with `groups`": mmv.Laplace(groups=np.arange(16) // 2),
    "`Bernoulli`": mmv.Bernoulli(TRUTH.ravel() > 0),
    "`ImagePrior`": mmv.ImagePrior(),
}
SHORT = {"chains": 1, "draws": 100, "warmup": 100}
REASONS = {
    "no (1)": "gives each row a θ of its own",
    "no (2)": "likelihood of labels",
    "no (3)": "no density of θ",
}


def design(problem, prior):
    method = mmv.Variational(prior)
    chosen = mmv.choose_measurements(problem, 4, start=[0, 2], method=method)["chosen"]
    assert sorted(chosen.values) == [0, 1, 2, 3]


def model(problem, prior):
    """Under a wide prior, the data are more probable than the noise alone."""
    with jax.enable_x64():
        built = mmv.sampling.model(problem, prior)
        values = {"relative_variance": jnp.ones(built.hierarchy.shape), "log_scale": 5.0}

        def log_density(x):
            return numpyro.infer.util.log_density(built, (), {}, values | {"unknowns": x})[0]

        assert log_density(TRUTH + NOISE) > log_density(NOISE)


METHODS = {
    "`solve`": lambda problem, prior: mmv.solve(problem, prior)["x"],
    "`Variational`": lambda problem, prior: mmv.solve(problem, mmv.Variational(prior))["x"],
    "design": design,
    "`sample`": lambda *both: mmv.sample(*both, **SHORT)["summary/x_mean"],
    "with NUTS": lambda *both: mmv.sample(*both, sampler="nuts", **SHORT)["summary/x_mean"],
    "`at_map`": lambda *both: mmv.sampling.at_map(*both, draws=100)["summary/x_mean"],
    "`model`": model,
}


def cells():
    page = (Path(__file__).parents[2] / "docs/choosing.md").read_text("utf-8")
    lines = re.search(r"^\| prior \| `solve`.*?\n\n", page, re.MULTILINE | re.DOTALL)[
        0
    ].splitlines()
    (_, *methods), _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in lines[:-1]
    )
    return {
        (row[0], method): cell
        for row in rows
        for method, cell in zip(methods, row[1:], strict=True)
    }


def test_the_table_has_every_public_prior():
    assert set(cells()) == {(prior, method) for prior in PRIORS for method in METHODS}
    public = (getattr(mmv, name) for name in mmv.__all__)
    priors = {each for each in public if isinstance(each, type) and issubclass(each, mmv.Prior)}
    assert priors - {mmv.Prior} <= {type(prior) for prior in PRIORS.values()}


@pytest.mark.parametrize(
    ("prior", "method"), cells(), ids=lambda name: re.sub(r"\W|ext.*", "", name)
)
def test_a_cell(prior, method):
    cell, prior = cells()[prior, method], PRIORS[prior]
    y = TRUTH + NOISE[: 1 if isinstance(prior, mmv.Bernoulli) else 3]
    problem = mmv.Problem(y, noise_variance=0.01)
    if cell != "yes":
        with pytest.raises(mmv.InputError, match=REASONS[cell]):
            METHODS[method](problem, prior)
    elif (x := METHODS[method](problem, prior)) is not None:
        # The labels say next to nothing beside the data. Every other prior removes some noise.
        allowed = 1.02 if isinstance(prior, mmv.Bernoulli) else 1.0
        assert error(x - TRUTH + 1, np.ones_like(y)) < allowed * error(
            y - TRUTH + 1, np.ones_like(y)
        )


@pytest.mark.parametrize(
    ("known", "by_density"),
    [
        (mmv.StudentT(3, tau=2.0), mmv.GeneralizedGamma(-1, 1.5, vartheta=0.75)),
        (mmv.Laplace(tau=2.0), mmv.GeneralizedGamma(1, 2, vartheta=0.5)),
    ],
)
def test_a_potential_from_a_density_is_the_one_in_closed_form(known, by_density):
    problem = mmv.Problem(TRUTH + NOISE, noise_variance=0.25)
    one, other = (mmv.solve(problem, mmv.Variational(prior)) for prior in (known, by_density))
    np.testing.assert_allclose(one["theta"], other["theta"], rtol=1e-3)


def test_a_subclass_of_image_prior_with_a_density_is_refused():
    class Sparser(mmv.ImagePrior):
        def log_density(self, t):
            return -1 / t

    with pytest.raises(mmv.InputError, match="would use neither"):
        Sparser()


def test_a_subclass_of_another_prior_gets_its_own_density():
    class Changed(mmv.GeneralizedGamma):
        log_density = LogNormal.log_density

    problem = mmv.Problem(TRUTH + NOISE, noise_variance=0.01)
    np.testing.assert_allclose(
        *(mmv.solve(problem, each)["x"] for each in (Changed(), LogNormal()))
    )
