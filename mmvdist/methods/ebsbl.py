"""Block sparse Bayesian learning with an unknown partition. Zhang and Rao (2013), section IV."""

from dataclasses import dataclass

import numpy as np

from mmvdist.errors import InputError
from mmvdist.linalg.blockwise import Blocks
from mmvdist.methods.block_learning import BlockLearning, Rule
from mmvdist.parameters import check_count
from mmvdist.protocol import State


@dataclass(frozen=True, eq=False)
class EBSBL(BlockLearning):
    """`BSBL` with a block that starts at every coefficient, for runs of unknown place and length.

    Args:
        block_size: The length of these overlapping blocks. It need not match the signal's runs.
        rule: As for `BSBL`.
        correlation: As for `BSBL`.
        prune: As for `BSBL`.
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

    def _parameters(self) -> State:
        return {"method": "EBSBL", "block_size": int(self.block_size)}
