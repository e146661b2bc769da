"""One of each pixel's candidate values, chosen so that the map is smooth.

A pixel's echoes fit almost as well with fat and water swapped, and then need another field. The
true field is smooth, so the pixels must choose together (Berglund and Kullberg, 2012). This is done
by tree-reweighted message passing along the rows and the columns (Wainwright et al., 2005).
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csgraph

SWEEPS = 30  # in each of the four directions
TREE_SHARE = 0.5  # a link between two pixels lies in one of the two trees: the rows or the columns


def wrapped(values: NDArray | float, period: float) -> NDArray:
    """`values` less the nearest whole number of periods. The `period` may be infinite."""
    return np.asarray(values - period * np.round(values / period) if period < np.inf else values)


def chosen(
    values: NDArray, costs: NDArray, weights: NDArray, period: float
) -> tuple[NDArray, float]:
    """The number of each pixel's best candidate, and the cost of that whole choice.

    `values` and their own `costs` are (row, column, candidate). Two neighbours pay the square of
    their difference, times the smaller of their `weights` (row, column).
    """
    # Each direction sees the arrays so that its messages pass along the first axis.
    views = [
        lambda array: array,
        lambda array: array[::-1],
        lambda array: array.swapaxes(0, 1),
        lambda array: array.swapaxes(0, 1)[::-1],
    ]
    links = [_link_costs(view(values), view(weights), period) / TREE_SHARE for view in views]
    messages = np.zeros((len(views), *costs.shape), np.float32)
    best, least = costs.argmin(-1), np.inf
    for _ in range(SWEEPS):
        for direction, (view, link) in enumerate(zip(views, links, strict=True)):
            own, opposite = view(messages[direction]), view(messages[direction ^ 1])
            rest = view(costs + TREE_SHARE * (messages.sum(0) - messages[direction])) - opposite
            for line, pairs in enumerate(link):
                offers = rest[line] + TREE_SHARE * own[line]
                passed = (offers.T[..., None] + pairs).min(0)
                own[line + 1] = passed - passed.min(-1, keepdims=True)
        choice = (costs + TREE_SHARE * messages.sum(0)).argmin(-1)
        picked = np.take_along_axis(values, choice[..., None], -1)
        cost = np.take_along_axis(costs, choice[..., None], -1).sum()
        cost += sum(_link_costs(view(picked), view(weights), period).sum() for view in views[::2])
        if cost < least:
            best, least = choice, float(cost)
    return best, least


def _link_costs(values: NDArray, weights: NDArray, period: float) -> NDArray:
    """(line, candidate, pixel, candidate in the next line), for lines along the second axis."""
    steps = wrapped(values[:-1].swapaxes(1, 2)[..., None] - values[1:, None], period)
    return (np.minimum(weights[:-1], weights[1:])[:, None, :, None] * steps**2).astype(np.float32)


def unwrapped(values: NDArray, sizes: NDArray, period: float) -> NDArray:
    """The map `values` without jumps of a whole `period`, and as near to 0 as that allows.

    It is followed along the tree that joins all pixels by their brightest and smoothest links.
    """
    if period == np.inf or values.size == 1:
        return values
    numbers, flat, size = (
        np.arange(values.size).reshape(values.shape),
        values.ravel(),
        sizes.ravel(),
    )
    one = np.concatenate([numbers[:-1].ravel(), numbers[:, :-1].ravel()])
    other = np.concatenate([numbers[1:].ravel(), numbers[:, 1:].ravel()])
    calm = 1 - 2 * abs(wrapped(flat[one] - flat[other], period)) / period
    doubts = 2 - calm * np.minimum(size[one], size[other]) / size.max()
    tree = csgraph.minimum_spanning_tree(coo_array((doubts, (one, other)), (values.size,) * 2))
    order, parents = csgraph.breadth_first_order(tree, int(size.argmax()), directed=False)
    found = flat.tolist()
    for pixel, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
        found[pixel] -= period * round((found[pixel] - found[parent]) / period)
    mean = np.average(found, weights=size**2)
    return np.reshape(found, values.shape) - period * np.round(mean / period)
