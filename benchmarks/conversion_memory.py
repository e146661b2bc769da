"""Peak memory of `mmvdist convert` on a scan and on one with ten times as many slices.

python benchmarks/conversion_memory.py [--slices N] [FILE NAME ...]

Each slice has 8 coils of 256 × 256 samples (4 MB). The files are written as the tests write theirs.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.io import samples

# A child inherits its parent's `ru_maxrss`, and not Linux's VmHWM.
CONVERT = """
import re, sys, time
from mmvdist.cli.main import main
assert main(sys.argv[1:]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1], time.process_time())
"""


def convert(name, slices):
    """The peak resident memory in MB and the CPU seconds of one conversion."""
    with tempfile.TemporaryDirectory() as folder:
        stack = np.repeat(samples.slices(1, 8, (256, 256)), slices, axis=0)
        path, options = samples.save(Path(folder), name, stack)
        flags = [f"--{key}={value}" for key, value in options.items()]
        command = [sys.executable, "-c", CONVERT, "convert", path, f"{folder}/out.zarr", *flags]
        kilobytes, seconds = subprocess.run(command, capture_output=True, check=True).stdout.split()
    return int(kilobytes) / 1024, float(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(samples.FORMATS))
    parser.add_argument("--slices", type=int, default=4)
    arguments = parser.parse_args()
    few, many = arguments.slices, 10 * arguments.slices
    print(f"{'file':12} {f'MB, {few}':>8} {f'MB, {many}':>8} {'ratio':>6} {f'CPU s, {many}':>10}")
    for name in arguments.names:
        (small, _), (large, seconds) = convert(name, few), convert(name, many)
        print(
            f"{name:12} {small:8.0f} {large:8.0f} {large / small:6.2f} {seconds:10.1f}", flush=True
        )


if __name__ == "__main__":
    main()
