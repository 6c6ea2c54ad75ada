"""Run docs/tutorial.md as it is written, and bring its figures and pictures up to date.

    python -m tools.tutorial

A `text` block is an excerpt of what the `sh` block before it prints. Its lines come in the same
order, and differ only in their numbers, their spacing, and `...` for a part that is left out.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "tutorial.md"

_STEP = re.compile(r"```sh\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
_NUMBER = r"[-+]?\d+(?:[.,]\d+)*"
_CUT = re.compile(r"( ?\.\.\. ?)")
_WIDTH_PIXELS, _COLOURS = 1000, 96


def run_page(page: str, folder: Path) -> str:
    """Run each `sh` block in `folder`, and return the page with the excerpts as they are now."""

    def run_step(step: re.Match[str]) -> str:
        commands, shown = step.groups()
        printed = _run(commands, folder)
        return step[0].replace(shown, excerpt(shown, printed)) if shown else step[0]

    return _STEP.sub(run_step, page)


def excerpt(shown: str, printed: str) -> str:
    """The parts of `printed` that `shown` stands for. Raises `ValueError` if one is missing."""
    lines, remaining = [], iter(printed.splitlines())
    for number, line in enumerate(shown.splitlines(), 1):
        if number == shown.count("\n"):  # a slow run repeats its line of progress: take the last
            remaining = reversed(list(remaining))
        parts = _CUT.split(line)  # what is kept and what is cut, in turn
        first, *others = map(_with_any_numbers, parts[::2])
        pattern = ".*?".join(f"({kept})" for kept in (first and r"\s*" + first, *others))
        found = next(filter(None, (re.fullmatch(pattern, one) for one in remaining)), None)
        if found is None:
            raise ValueError(f"no line like {line!r} in:\n{printed}")
        parts[::2] = found.groups()
        lines.append("".join(parts) + "\n")
    return "".join(lines)


def pictures(page: str) -> dict[str, Path]:
    """The name under which the commands write each picture, and the page's copy of it."""
    links = re.findall(r"\]\((images/tutorial-(.*?))\)", page)
    return {name: PAGE.parent / link for link, name in links}


def _with_any_numbers(text: str) -> str:
    words = (_NUMBER.join(map(re.escape, re.split(_NUMBER, word))) for word in text.split())
    return r"\s+".join(words)


def _run(commands: str, folder: Path) -> str:
    ended = subprocess.run(
        ["bash", "-e", "-o", "pipefail"],
        input='sdr-jpve() { "$PYTHON" -m sdr_jpve "$@" < /dev/null; }\n' + commands,
        cwd=folder,
        env=os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        check=False,
    )
    if ended.returncode:
        raise RuntimeError(f"{commands}exited with {ended.returncode}:\n{ended.stdout}")
    return ended.stdout


def main() -> None:
    """Rewrite the page and its pictures."""
    with tempfile.TemporaryDirectory() as folder:
        page = run_page(PAGE.read_text(), Path(folder))
        PAGE.write_text(page)
        for name, copy in pictures(page).items():
            picture = Image.open(Path(folder, name)).convert("RGB")
            picture.thumbnail((_WIDTH_PIXELS, picture.height), Image.Resampling.LANCZOS)
            picture.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(copy, optimize=True)


if __name__ == "__main__":
    main()
