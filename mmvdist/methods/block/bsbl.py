"""Block sparse Bayesian learning with a known partition."""

from collections.abc import Sequence

import numpy as np

from mmvdist.errors import InputError
from mmvdist.methods.block.learning import BlockLearning, Rule
from mmvdist.methods.block.posterior import Blocks


class BSBL(BlockLearning, kind="BSBL"):
    """For signals whose coefficients vanish block by block, and are correlated within a block.

    Block i of R x is drawn from N(0, γ_i B), where B has the entries r^|j − k|. The evidence
    chooses γ and r.

    All vectors share each block's variance γ. The transform must be orthonormal. The result adds
    `gamma`, one a block, and `ar_coefficient`.

    Source: Zhang and Rao (2013), section III.

    Args:
        blocks: One size for all blocks, or their sizes in order, along the flattened coefficients.
        rule: How γ is learned: by bound optimisation ("bo"), which is the fastest, by
            expectation-maximisation ("em"), or by a reweighted group lasso ("l1").
        correlation: Learn one AR(1) coefficient for the entries within all blocks.
        prune: Drop a block for good once its variance is below both the noise and this fraction
            of a typical strong block's. With 0, none is dropped.

    Examples:
        >>> problem = mmv.Problem([0.01, -0.01, 3, 2, -0.02, 0], noise_variance=1e-3)
        >>> (mmv.solve(problem, mmv.BSBL(2))["gamma"].values > 0).tolist()
        [False, True, False]
    """

    blocks: int | Sequence[int]
    rule: Rule = "bo"
    correlation: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        sizes = np.asarray(self.blocks, object)
        whole = all(isinstance(size, int | np.integer) and size > 0 for size in sizes.flat)
        if sizes.ndim > 1 or not sizes.size or not whole:
            raise InputError(
                f"blocks is one positive whole size, or a list of them; it is {self.blocks!r}"
            )
        sizes = sizes.astype(int)
        object.__setattr__(self, "blocks", tuple(sizes.tolist()) if sizes.ndim else sizes.item())

    def _place(self, length: int) -> Blocks:
        if isinstance(self.blocks, int):
            count, left = divmod(length, self.blocks)
            if left:
                raise InputError(
                    f"blocks of {self.blocks} do not add up to the signal's {length} coefficients: "
                    f"choose a divisor, or list the sizes: [{self.blocks}] * {count} + [{left}]"
                )
            return Blocks(np.arange(0, length, self.blocks), np.full(count, self.blocks))
        if sum(self.blocks) != length:
            raise InputError(
                f"the blocks add up to {sum(self.blocks)} and the signal has {length} "
                "coefficients: list the size of every block, not where it starts"
            )
        sizes = np.array(self.blocks)
        return Blocks(sizes.cumsum() - sizes, sizes)
