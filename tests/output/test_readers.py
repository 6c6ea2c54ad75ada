import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_jpve.model.errors import InputError
from sdr_jpve.output.entries import MAX_LINE_CHARACTERS
from sdr_jpve.output.readers import read_fixes, read_measurements
from sdr_jpve.output.writers import open_fix_writer, open_measurement_writer
from tests.output.records import TWO_PANELS, fixes, room_measurements, save

READERS = {"f.jsonl": read_fixes, "f.csv": read_fixes, "m.jsonl": read_measurements}
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)

JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=5,
) | st.sampled_from([1e308, -1e59, 10**400, 0, -1.0, "ok"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("records")
    save(open_fix_writer, folder / "f.jsonl", fixes()[4:7])
    save(open_fix_writer, folder / "f.csv", fixes()[4:7])
    save(open_measurement_writer, folder / "m.jsonl", room_measurements()[:3], TWO_PANELS)
    return folder


def complaint(folder, name, content):
    """What the reader says of `content`; None if it reads it."""
    (path := folder / f"damaged-{name}").write_bytes(content)
    try:
        list(READERS[name](path))
    except InputError as error:
        message = str(error)
    else:
        return None
    assert message.startswith(str(path))
    assert "\n" not in message
    return message


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", READERS)
@SEEDED
@given(data=st.data())
def test_damaged_bytes_are_read_or_refused_by_name(folder, name, data):
    content = bytearray((folder / name).read_bytes())
    patches = st.binary(max_size=6) | st.sampled_from([b'"', b",", b"\n", b"e999", b"[" * 5000])
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(content)))
        content[start : start + data.draw(st.sampled_from([0, 1, 9, 99_999]))] = data.draw(patches)
    complaint(folder, name, content)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["f.jsonl", "m.jsonl"])
@SEEDED
@given(data=st.data())
def test_wrong_values_are_read_or_refused_by_name(folder, name, data):
    parent = record = json.loads((folder / name).read_text().splitlines()[0])
    while True:
        key = data.draw(
            st.sampled_from(list(parent if type(parent) is dict else range(len(parent))))
        )
        if not isinstance(parent[key], dict | list) or not parent[key] or data.draw(st.booleans()):
            break
        parent = parent[key]
    parent[key] = data.draw(JUNK)
    complaint(folder, name, json.dumps(record).encode() + b"\n")


@pytest.mark.parametrize(
    ("name", "change", "expected"),
    [
        ("f.jsonl", {"format_version": 4}, "format_version is 4"),
        ("f.jsonl", {"position_m": None}, "lacks position_m"),
        ("f.jsonl", {"velocity_mps": [1, None, 2]}, "lacks velocity_mps"),
        ("f.jsonl", {"status": "fine"}, "status = 'fine'"),
        ("f.jsonl", {"configuration": {"radioo": {}}}, "did you mean radio"),
        ("m.jsonl", {"direction_x": None}, "direction_x and its variance"),
        ("m.jsonl", {"covariance": [[1] * 8] * 7}, "covariance"),
        ("m.jsonl", {"covariance": [[1] + [-1] * 7] * 8}, "positive semidefinite"),
        ("m.jsonl", {"joint_covariance": None}, "needs joint_covariance"),
        ("m.jsonl", {"further_panels": []}, "joint_covariance should have 8 rows"),
        ("m.jsonl", {"lasting": [[0] * 13] * 12}, "lasting should have 13 rows"),
        ("m.jsonl", {"lasting": [[-1] * 13] * 13}, "lasting is not symmetric and positive"),
        ("m.jsonl", {"sights": [{"status": "ok"}]}, "sights should have 3"),
        ("m.jsonl", {"echoes": [{"excess_m": 1, "level_db": 0, "panel": 2}]}, "echoes.panel"),
        ("m.jsonl", {"time_s": float("nan")}, "time_s = None"),
    ],
)
def test_a_refusal_names_the_line_and_the_key(folder, name, change, expected):
    record = json.loads((folder / name).read_text().splitlines()[0]) | change
    message = complaint(folder, name, f"\n{json.dumps(record)}\n".encode())
    assert "line 2" in message
    assert expected in message


def test_records_before_a_cut_are_given(folder, tmp_path):
    (path := tmp_path / "m.jsonl").write_bytes((folder / "m.jsonl").read_bytes()[:-30])
    records = read_measurements(path)
    assert [next(records).frame, next(records).frame] == [0, 1]
    with pytest.raises(InputError, match=r"line 3: .*cut short"):
        next(records)


def test_the_wrong_kind_of_file_is_named(folder):
    with pytest.raises(InputError, match="holds a fix"):
        read_measurements(folder / "f.jsonl")
    with pytest.raises(InputError, match="holds a measurement"):
        read_fixes(folder / "m.jsonl")
    with pytest.raises(InputError, match=r"absent\.csv: No such file"):
        read_fixes(folder / "absent.csv")


@pytest.mark.parametrize("name", READERS)
def test_an_endless_line_is_refused(folder, name):
    assert "over the limit" in complaint(folder, name, b"x" * (MAX_LINE_CHARACTERS + 1))
