"""Writing results so that an interruption leaves no half of a file."""

from pathlib import Path

from sdr_jpve.model.errors import writing


def replace_file(path: Path, data: bytes) -> None:
    """Write the whole of a file, or leave it as it was."""
    draft = path.with_name(f".{path.name}.part")
    try:
        with writing(path):
            draft.write_bytes(data)
            draft.replace(path)
    finally:
        if draft.is_file():
            draft.unlink()
