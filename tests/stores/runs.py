"""The runs behind the unfinished stores. Each uses only what the release that began it had."""

import xarray as xr

import mmvdist as mmv
from mmvdist import operators as ops


def trials(inputs, forward=None, transform=None, **noise):
    y = xr.DataArray(inputs["y"], dims=("trial", "vector", "time"))
    return mmv.Problem(y, forward, transform, **(noise or {"noise_variance": 1e-2}))


def solving(method, **arguments):
    return lambda inputs, **how: mmv.solve(trials(inputs, **arguments), method, **how)["x"]


def imaging(method="auto", **arguments):
    def run(inputs, **how):
        own = {name: inputs["maps"] if name == "maps" else v for name, v in arguments.items()}
        return mmv.mri.reconstruct(inputs["kspace"], method, **own, **how)["image"]

    return run


STEPS = {"forward": ops.Convolution([0.2, 0.6, 0.2], 16), "transform": ops.Difference(16)}
# Those of `release-0.1-runs.zip`.
RUNS = {
    "evidence": solving(mmv.Evidence(), **STEPS),
    "gsbl": solving(mmv.GSBL(group_covariance=[[1, 0.5], [0.5, 1]]), **STEPS),
    "l21": solving(mmv.L21(0.1), **STEPS),
    "scan": imaging(),
    "scan_with_maps": imaging(maps=True),
    "scan_by_coil": imaging("ias"),
}


def series(inputs, **how):
    scan = xr.DataArray(inputs["kspace"], dims=("echo", "coil", "ky", "kx"))
    return mmv.mri.reconstruct(scan, joint="echo", **how)["image"]


# Those of `release-0.2.zip`.
LATER_RUNS = {name: RUNS[name] for name in ("evidence", "l21", "scan")} | {"series": series}


def records(length):
    def run(inputs, **how):
        y = xr.DataArray(inputs["y"][..., :length], dims=("trial", "vector", "time"))
        return y.mmv.solve(transform=ops.Difference(length), **how)

    return run


# Those of `release-0.2-records.zip`, whose data have outliers.
RECORDS = {"short": records(100), "long": records(1100)}
