"""What a result says of whether it can be relied on."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

DOUBTS = "doubts"  # the attribute: one text, or a list with one for each problem in C order


def by_problem(result: "xr.Dataset", name: str) -> "xr.DataArray":
    """Each problem's text in that attribute, on the dimensions of `reliable`, or else ""."""
    flags = result["reliable"]
    texts = np.array(result.attrs.get(name, ""), object).ravel()
    return flags.copy(data=np.broadcast_to(texts, flags.size).reshape(flags.shape))


def why_unreliable(result: "xr.Dataset") -> str | None:
    """The doubts about the first problem that has any, and where that is. None if there is none."""
    if DOUBTS not in result.attrs:
        return None
    texts = by_problem(result, DOUBTS)
    if texts.size == 1:
        return f"the result is not reliable: {texts.item()}"
    doubted = np.argwhere(texts.values != "")
    first = zip(texts.dims, doubted[0], strict=True)
    where = ", ".join(f"{dim}={texts[dim].values[place]}" for dim, place in first)
    count, text = f"{len(doubted)} of {texts.size} problems", texts.values[tuple(doubted[0])]
    return f"the result is not reliable in {count}, the first at {where}: {text}"
