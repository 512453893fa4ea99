"""Seconds and speed-up of each stage, from results of one case on different numbers of ranks.

python drivers/scaling_table.py ranks-1.h5 ranks-2.h5 ...
"""

import sys

import mather_hpc as mh


def main(paths: list[str]) -> None:
    summaries = [mh.load(path).summary for path in paths]
    first = summaries[0]["seconds"]
    print("ranks" + "".join(f"{stage:>20}" for stage in first))
    for summary in summaries:
        cells = (f"{t:.2f} s ({first[stage] / t:.2f}×)" for stage, t in summary["seconds"].items())
        print(f"{summary['ranks']:5}" + "".join(f"{cell:>20}" for cell in cells))


if __name__ == "__main__":
    main(sys.argv[1:])
