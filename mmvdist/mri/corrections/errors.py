"""What the errors of the terms' values do to an image, for its error bars."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.mri.corrections.corrected import Corrected
from mmvdist.mri.physics.encoding import Encoding

DRAWS = 8
ROUGH = Accuracy(1e-2, 8)  # so few steps leave out what only a prior could tell


def image_errors(
    corrected: Corrected, model: Encoding, place: int, y: NDArray, seed: int
) -> NDArray:
    """Draws (draw, stack, *grid), for the frame at `place` in the `model`, whose data are `y`."""
    measure, back = partial(model.forward_of, place), partial(model.adjoint_of, place)
    system, shots = (
        System(lambda stack: back(measure(np.asarray(stack)))),
        model.samplings[place].shots,
    )

    def image(data: NDArray) -> NDArray:
        right = back(data).astype(np.complex64)
        return np.asarray(conjugate_gradients(system, right, None, ROUGH)[0])

    assert corrected.fit is not None
    stack, random, errors = image(y), np.random.default_rng(seed), []
    central = corrected.frame.central_shot
    changes = [term.changes(corrected.frame, measure, stack) for term in corrected.fit.terms]
    for terms in corrected.fit.deviations(random, DRAWS):
        moved = np.zeros_like(y)
        for term, own in zip(terms, changes, strict=True):
            for change, values in zip(own, term.seen_from(central).values.T, strict=True):
                moved += change * (values[shots] if term.is_by_shot else values)
        errors.append(image(moved))
    return np.stack(errors)
