import pytest
from matplotlib.figure import Figure

from sdr_jpve.output.figures import save_figure


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF"), ("a.svg", b"<?xml")]
)
def test_the_name_chooses_the_format_and_the_same_figure_gives_the_same_file(tmp_path, name, start):
    figure, path = Figure((1, 1)), tmp_path / name
    figure.text(0, 0, "error")
    save_figure(figure, path, comment="made by us")
    first = path.read_bytes()
    assert first.startswith(start)
    assert b"made by us" in first
    assert b"/Type3" not in first
    save_figure(figure, path, comment="made by us")
    assert path.read_bytes() == first
