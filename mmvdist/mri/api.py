"""A scan to a problem, a result to its image, and the two calls that do all of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack, cast

import numpy as np
import xarray as xr

from mmvdist import api
from mmvdist.engine.run import RunOptions
from mmvdist.errors import InputError
from mmvdist.io.hints import CORRECTIONS
from mmvdist.io.opening import as_scan
from mmvdist.mri.data.centre import SMALLEST
from mmvdist.mri.data.field_map import with_field_map
from mmvdist.mri.data.maps import with_maps
from mmvdist.mri.data.shots import with_shots
from mmvdist.mri.data.slices import Slices, plain
from mmvdist.mri.scan_problem import ScanProblem
from mmvdist.notices import log, warn
from mmvdist.parameters import check_choice
from mmvdist.priors.image.prior import ImagePrior

if TYPE_CHECKING:  # these need JAX, and so does `coilwise`, which is imported where it is used
    from mmvdist import Method, Prior, Problem


class Beside(NamedTuple):
    """The options of `problem` that only a model with sensitivities can use."""

    joint: str | None
    maps: Any
    shots: Any
    field_map: Any
    dwell_us: float | None


def problem(
    scan: Any,
    *,
    joint: str | None = None,
    maps: Any = None,
    shots: Any = None,
    correct: str = "auto",
    field_map: Any = None,
    dwell_us: float | None = None,
) -> Problem:
    """A scan as a batch of problems for `mmvdist.solve`: y = sampling(maps · x) + noise.

    Nothing is computed yet. The worker that solves a slice reads it, whitens its coils and finds
    their sensitivities. That worker also turns x back into the coils' images and their root sum of
    squares, so whatever the method, the result has the variables that `image` lists. Methods other
    than `ImagePrior` work on first differences.

    Args:
        scan: What `open_scan` returns, or centred k-space that is zero where it was not measured:
            a DataArray, or an array of (ky, kx), (coil, ky, kx) or (slice, coil, ky, kx).
        joint: A batch dimension, such as echoes or frames, whose images are the vectors of one
            problem.
        maps: Coil sensitivities in place of ESPIRiT's: an array or a file of (coil, *grid) or
            (set, coil, *grid), a DataArray that may have batch dimensions too, or a result's store.
        shots: The number of each line's shot, as an array or a file, for a scan that does not
            bring them. They allow a phase and a pose for each shot.
        correct: "auto" corrects the ghost of EPI, and gradient delays, phases and motion where the
            data clearly show them. It leaves out disturbed lines. "none" takes the scan as it is.
        field_map: The field's offset f in Hz, under which a sample turns as exp(−2πi f t): an array
            or a file of ([slice,] *image), on the image's grid or a coarser one. It undoes the blur
            of a spiral and the distortion of EPI.
        dwell_us: The microseconds between two samples, for a `field_map` if the scan does not tell.

    Examples:
        >>> problem = mmv.mri.problem(mmv.mri.example_scan(48, coils=4, acceleration=3))
        >>> result = mmv.solve(problem, mmv.ImagePrior())
        >>> mmv.mri.image(problem, result)["image"].shape
        (48, 48)
    """
    check_choice("correct", correct, CORRECTIONS)
    scan = as_scan(scan)
    scan = scan if maps is None else with_maps(scan, maps)
    scan = scan if shots is None else with_shots(scan, shots)
    if field_map is not None:
        scan = with_field_map(scan, field_map, dwell_us)
    elif dwell_us is not None:
        raise InputError("--dwell-us only gives the times for a field map: add --field-map")
    return cast("Problem", ScanProblem(Slices(scan, joint), correct))


def image(problem: Problem, result: xr.Dataset) -> xr.Dataset:
    """The images in the `result` of a scan's `problem`, with a warning where maps were lacking.

    Returns:
        `image` (batch..., [depth,] row, column), the root sum of squares over coils in the data's
        units; `image_std` if `std` was asked for; `x`, the complex image of each coil; `maps`
        and `image_complex`, whose product that is; `zero_filled`; and all else in `result`. The
        attribute `model` is "sensitivities" or "coil by coil".
    """
    if not isinstance(problem, ScanProblem):
        raise InputError("this is not the problem of a scan: make one with mmvdist.mri.problem")
    slices = problem.slices
    sizes = dict(slices.batch)
    sizes |= zip([dim for dim in slices.volume_dims if dim not in sizes], slices.final, strict=True)
    if "map_sets" not in result.attrs or not sizes.items() <= result.sizes.items():
        raise InputError("the result is not of this problem: give what solve returned for it")
    _report_model(result.attrs, "maps" in slices.scan)
    return result


def _report_model(attrs: Mapping[Any, Any], has_own_maps: bool) -> None:
    """Say where the sensitivities came from, and what was done about faults in the scan."""
    # Each attribute is one value, or a list with one for each image in each chain.
    absent = {"centre_drift": np.nan, "spikes": 0, "lines_left_out": 0, "corrections": ""}
    sets, drifts, spikes, lines, made = np.broadcast_arrays(
        np.atleast_1d(attrs["map_sets"]), *(attrs.get(name, none) for name, none in absent.items())
    )
    chains = attrs.get("chains", 1)

    def where(chosen: np.ndarray) -> str:
        if chosen.all():
            return ""
        return f" in {chosen.sum() // chains} of {chosen.size // chains} images"

    if (sets > 0).any():
        origin = "as given" if has_own_maps else "from the centre of k-space"
        if (drifts >= 0).any():
            origin += f", whose gaps were filled{where(drifts >= 0)}"
        second = ""
        if (sets > 1).any() and not has_own_maps:
            second = f", with a second set for fold-over{where(sets > 1)}"
        log.info("used coil sensitivities %s%s%s", origin, where(sets > 0), second)
    if (spikes > 0).any():
        warn(
            f"left out spikes{where(spikes > 0)}: {np.nansum(spikes) / chains:.0f} of the samples "
            "stood far above all around them, and were filled in like any other gap"
        )
    if (lines > 0).any():
        warn(
            f"left out disturbed lines{where(lines > 0)}: {np.nansum(lines) / chains:.0f} of them "
            "disagreed with the lines around them, and were filled in like any other gap"
        )
    if (made != "").any():
        names = dict.fromkeys(name for own in made[made != ""] for name in own.split(", "))
        log.info("corrected for %s%s", ", ".join(names), where(made != ""))
    if (sets == 0).any():
        warn(
            f"used the coil-by-coil model{where(sets == 0)}: for this scan sensitivities need "
            f"{SMALLEST} samples along each axis at the centre of k-space, or --maps; without them "
            "regular undersampling stays folded"
        )


def reconstruct(
    scan: Any,
    method: str | Method | Prior = "auto",
    *,
    std: bool = False,
    draws: int | None = None,
    joint: str | None = None,
    maps: Any = None,
    shots: Any = None,
    correct: str = "auto",
    field_map: Any = None,
    dwell_us: float | None = None,
    tolerance: float | None = None,
    max_rounds: int | None = None,
    keep: str | Sequence[str] | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """The image of a scan, with nothing to tune.

    Args:
        scan: As for `problem`.
        method: "auto" is `ImagePrior`, with coil sensitivities where they can be
            found and coil by coil where not. "ias" and "gsbl" are the coil-by-coil MAP estimates
            of Glaubitz and Gelb, with settings for real scans. "l21", "variational" or a method
            such as `IAS(r=1)` runs coil by coil as it is, on first differences.
        std: Add `image_std`, calibrated on held-out samples, and the draws `image_draws` and
            `image_complex_draws`, which give an interval to whatever is measured on the image. It
            takes several times as long.
        draws: How many draws: by default 16, or 8 with `joint`. It implies `std`.
        joint: As for `problem`.
        maps: As for `problem`.
        shots: As for `problem`.
        correct: As for `problem`. Only the method "auto" corrects anything.
        field_map: As for `problem`.
        dwell_us: As for `problem`.
        tolerance: Stop once the solution changes by less than this fraction in a round.
        max_rounds: Stop after this many rounds in any case, with a `ConvergenceWarning`.
        keep: The large variables that the result has, such as "image,image_std". By default it
            has all, which take about twice the room of the k-space.
        **options: Where and how to run, as for `mmvdist.solve`.

    Returns:
        `image` (batch..., [depth,] row, column), the root sum of squares over coils in the data's
        units; `x`, the complex image of each coil; `theta`, the prior's variances, and
        `theta_image`, a map of them; `zero_filled`; with "auto", `maps` and `image_complex`;
        `reliable`; and the history by round. The attribute `model` is "sensitivities" or
        "coil by coil".
    """
    limits: Any = {"tolerance": tolerance, "max_rounds": max_rounds, "std": std, "draws": draws}
    limits["keep"] = keep
    beside = Beside(joint, maps, shots, field_map, dwell_us)
    if method == "auto" or isinstance(method, ImagePrior):
        prior = method if isinstance(method, ImagePrior) else ImagePrior()
        posed = problem(scan, correct=correct, **beside._asdict())
        return image(posed, api.solve(posed, prior, **limits, **options))
    from mmvdist.mri.coilwise.method import posed_by_coil

    slices = _coil_slices(scan, beside)
    return api.solve(*posed_by_coil(slices, method), **limits, **options)


def _coil_slices(scan: Any, beside: Beside) -> Slices:
    """For the methods that take the coils as their vectors, and so nothing `beside` the scan."""
    given = [
        f"--{name.replace('_', '-')}"
        for name, value in beside._asdict().items()
        if value is not None
    ]
    if given:
        raise InputError(
            "this method takes the coils as its vectors, uses no sensitivities and corrects "
            f"nothing: drop {' and '.join(given)}, or use --method auto"
        )
    return Slices(plain(as_scan(scan), "this method", "use --method auto"), planes=False)


def sample(
    scan: Any,
    method: str = "auto",
    *,
    chains: int = 4,
    draws: int = 200,
    warmup: int = 50,
    thin: int | None = None,
    seed: int = 0,
    joint: str | None = None,
    maps: Any = None,
    shots: Any = None,
    correct: str = "auto",
    field_map: Any = None,
    dwell_us: float | None = None,
    **options: Unpack[RunOptions],
) -> xr.DataTree:
    """Draws from the posterior of the image that a full scan would give.

    Args:
        scan: As for `reconstruct`.
        method: "auto" is `mmvdist.sample` under `ImagePrior`, with the model of `reconstruct`.
            "ias" and "gsbl" are the coil-by-coil model of Glaubitz and Gelb, with β = 1 and ϑ
            sampled. Their intervals are too narrow, so their `reliable` is false.
        chains: As for `mmvdist.sample`.
        draws: In each chain, after the warm-up. All go into the mean, `image_std` and R-hat.
        warmup: Draws that each chain discards first.
        thin: Keep one image in this many, for the interval. By default a chain keeps up to 50.
        seed: As for `mmvdist.sample`.
        joint: As for `reconstruct`.
        maps: As for `reconstruct`.
        shots: As for `reconstruct`.
        correct: As for `reconstruct`.
        field_map: As for `reconstruct`.
        dwell_us: As for `reconstruct`.
        **options: Where and how to run, as for `mmvdist.solve`.

    Returns:
        A tree in ArviZ's layout. Its root has the mean `image`, `image_std`, the 90% interval
        `image_lower` to `image_upper`, `image_rhat`, `image_ess`, `converged` and `reliable`.
        `posterior` has the kept draws of `image`, `vartheta` and, for "auto", `noise_variance`.
        For "auto" the root also has `image_complex` as `reconstruct` gives it, and the kept draws
        with their phase and no noise floor, as `image_complex_draws`.
    """
    check_choice("method", method, ("auto", "ias", "gsbl"))
    lengths: Any = {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin, "seed": seed}
    beside = Beside(joint, maps, shots, field_map, dwell_us)
    if method != "auto":
        from mmvdist.mri.coilwise.chain import sample_coils

        return sample_coils(_coil_slices(scan, beside), method, lengths, options)
    posed: Any = problem(scan, correct=correct, **beside._asdict())
    tree = api.sample(posed, ImagePrior(), **lengths, **options)
    _report_model(tree.attrs, "maps" in posed.slices.scan)
    return tree
