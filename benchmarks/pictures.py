"""`ImagePrior` on noisy pictures with the noise unknown, beside BM3D, which was told the noise.

    MMVDIST_TEST_DATA=DIR python benchmarks/pictures.py [--pictures FOLDER] [CASE ...]

DIR holds tools/picture_cases.py, which has BM3D's errors, and the pictures that it reads.
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np
from matplotlib.image import imsave

import mmvdist as mmv

sys.path.append(str(Path(os.environ["MMVDIST_TEST_DATA"]) / "tools"))
import picture_cases as cases


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases.RIVALS), metavar="CASE")
    parser.add_argument("--pictures", type=Path, metavar="FOLDER", help="noisy, ours and true")
    arguments, ratios = parser.parse_args(), []
    print(f"{'':14}" + "".join(f"{title:>10}" for title in ("BM3D", "ours", "ratio", "noise")))
    for case in arguments.cases:
        (y, truth), rival = cases.load(case), cases.RIVALS[case][0]
        result = mmv.solve(mmv.Problem(y), mmv.ImagePrior())
        x = result["x"].values
        error = np.sqrt(np.mean((x - truth) ** 2))
        ratios.append(error / rival)
        row = rival, error, ratios[-1], result.attrs["noise_variance"] / np.var(y - truth)
        print(f"{case:14}" + "".join(f"{value:10.4f}" for value in row), flush=True)
        if arguments.pictures:
            arguments.pictures.mkdir(exist_ok=True)
            beside = np.moveaxis(np.concatenate([y, x, truth], -1), 0, -1).clip(0, 1)
            imsave(arguments.pictures / f"{case}.png", beside * np.ones(3))
    print(f"geometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.3f}")


if __name__ == "__main__":
    main()
