"""How fast the receiver is, as ratios within one run.

    python -m tools.benchmark [PART ...] [--stream-s 600]

Times are the best of a few repeats, with warm caches. Run it on an idle machine; on a busy one,
only the processor times mean anything.
"""

import argparse
import logging
import tempfile
from functools import partial
from pathlib import Path

from sdr_jpve.cli.app import tune_interpreter
from tools.benchmark import commands, grids, latency, streams, surveys
from tools.benchmark.timing import table


def main() -> None:
    """Print the figures of the parts that are asked for, and then those that have a target."""
    parts = {
        "survey": surveys.walk,  # first, since it reads this process's peak memory
        "roadside": streams.roadside,
        "room": partial(streams.room, panels=1),
        "room-two": partial(streams.room, panels=2),
        "room-taped": partial(streams.room, panels=2, taped=True),
        "off-centre": streams.off_centre,
        "panels": grids.panels,
        "search": grids.search,
        "growth": grids.growth,
        "latency": latency.roadside,
        "start-up": commands.start_up,
        "first-run": commands.first_run,
        "memory": lambda folder: commands.memory(folder, args.stream_s),
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--stream-s", type=float, default=11, help="length of the memory test")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the recordings for reuse")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"no part is named {', '.join(unknown)}; there are {', '.join(parts)}")
    tune_interpreter()
    logging.disable(logging.WARNING)  # each opening of a file would say how it is resampled
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        results = [result for name in args.parts or parts for result in parts[name](folder)]
    if results:
        table(("", "Measured", "Limit", "Goal"), *(result.row() for result in results))


if __name__ == "__main__":
    main()
