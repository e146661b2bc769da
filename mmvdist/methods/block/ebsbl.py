"""Block sparse Bayesian learning with an unknown partition."""

import numpy as np

from mmvdist.errors import InputError
from mmvdist.methods.block.learning import BlockLearning, Rule
from mmvdist.methods.block.posterior import Blocks
from mmvdist.parameters import check_count


class EBSBL(BlockLearning, kind="EBSBL"):
    """`BSBL` with a block that starts at every coefficient, for runs of unknown place and length.

    R x = Σ_i E_i z_i, where E_i places z_i at coefficient i, and z_i is drawn from N(0, γ_i B).

    Source: Zhang and Rao (2013), section IV.

    Args:
        block_size: The length of these overlapping blocks. It need not match the signal's runs.
        rule: As for `BSBL`.
        correlation: As for `BSBL`.
        prune: As for `BSBL`.

    Examples:
        >>> problem = mmv.Problem([0.01, 3, 2, -0.01, -0.02, 0], noise_variance=1e-3)
        >>> int(mmv.solve(problem, mmv.EBSBL(2))["gamma"].values.argmax())
        1
    """

    block_size: int
    rule: Rule = "bo"
    correlation: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("block_size", self.block_size)

    def _place(self, length: int) -> Blocks:
        size = int(self.block_size)
        if size > length:
            raise InputError(
                f"block_size is {size} and the signal has {length} coefficients: make it smaller"
            )
        return Blocks(np.arange(length - size + 1), np.full(length - size + 1, size))
