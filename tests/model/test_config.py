import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_jpve import InputError, load_config
from sdr_jpve.model.config.calibration import Calibration
from tests.sites import ROADSIDE, ROOT

TEXT = (ROOT / "hw_configs" / "loopback.toml").read_text().replace('"Roadside"', '"Straße"')


def load(folder, data):
    path = folder / "site.toml"
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return load_config(path)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_reads_as_editors_save(tmp_path, encoding, newline):
    assert load(tmp_path, TEXT.replace("\n", newline).encode(encoding)) == load(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "carrier_hz =",
            "carier_hz =",
            "unknown key radio.carier_hz; did you mean radio.carrier_hz?",
        ),
        ("snapshots =", "lag_s =", "did you mean ris.lag_s?"),
        ("[localizer]", "[localiser]", "did you mean localizer?"),
        ("fft_size = 256", "", "waveform.fft_size is missing"),
        ("fft_size = 256", "fft_size = 128", "more than fft_size"),
        ("fft_size = 256", "fft_size = true", "waveform.fft_size = True"),
        ("carrier_hz = 28e9", "carrier_hz = nan", "radio.carrier_hz = nan"),
        ("[15, 15]", "[15]", "ris.elements has too few values"),
        ("[15, 15]", "[1000000, 15]", "ris.elements = 1000000"),
        ("frame_period_s = 0.2", "frame_period_s = 1e-4", "frame_period_s is shorter"),
        ("[1.0, 0.0, 0.0]", "[1.0, 0.0, 1.0]", "ris.x_axis is not perpendicular"),
        ("phase_bits = 0", 'codebook = "focus"', "needs ris.focus_m"),
        ("phase_bits = 0", "settle_s = 0.1", "over the limit"),
        ("phase_bits = 0", 'calibration = "absent.toml"', "absent.toml"),
        ("[radio]", "format_version = 4\n[radio]", "format_version = 4"),
        ("[radio]", "[radio", "not valid TOML"),
        ("fft_size = ", "fft_size\xa0= ", "no-break space (U+00A0); type an ordinary"),
        ("fft_size = ", "\u200bfft_size = ", "zero width space (U+200B); delete it"),
        ("fft_size = ", "name = \u201ca\u201d\nfft_size = ", "type a straight quote"),
        ("-1.0", "\u22121.0", "minus sign (U+2212); type a hyphen"),
        ("[0.0021414,", "[.0021414,", "a digit before its decimal point"),
        ("28e9", "28.e9", "a digit after its decimal point"),
        ("-1.0", "-1.", "a digit after its decimal point"),
        ("30.72e6", "30,72e6", "write a decimal point"),
        ("[15, 15]", "[015, 15]", "spare zero"),
        ("28e9", "28*10^9", "no arithmetic"),
        ("[15, 15]", "15x15", "a list such as [16, 16]"),
        ("28e9", "28 GHz", "In `carrier_hz = 28 GHz`, a number takes no unit"),
        ("[0.0021414,", "[2.1mm,", "takes no unit"),
        ("[15, 15]", "[15 15]", "with commas between"),
        ("[15, 15]", "[15; 15]", "with commas between"),
        ("[15, 15]", "(15, 15)", "a list in [ ]"),
        ("[15, 15]", "15, 15", "a list in [ ]"),
        ("[15, 15]", "[15, 15];", "no semicolon"),
        ("[15, 15]", "[15, 15] % cells", "a comment starts with #"),
        ("elements =", "elements:", "write = between"),
        ("phase_bits = 0", "flip_y = True", "in lower case"),
        ("phase_bits = 0", "codebook = None", "leave the line out"),
        ("phase_bits = 0", "codebook = run2a.csv", "needs quotes"),
        ("phase_bits = 0", r'codebook = "C:\Users\me\a.csv"', "use single quotes"),
        ("phase_bits = 0", r'codebook = "data\a.csv"', "use single quotes"),
        ("phase_bits = 0", r'codebook = ".\table.csv"', "use single quotes"),
        ("phase_bits = 0", r'calibration = "runs\new.toml"', "use single quotes"),
        ("[0.0021414,", "[2.1414,", "200 wavelengths of radio.carrier_hz, over the limit"),
        ("[0.0021414,", "[0.2,", "give the pitch in metres"),
        ("[0.0021414,", "[20,", "it is in metres"),
        ("spacing_m =", "spacing_mm =", "did you mean ris.spacing_m? It is in metres"),
        ("28e9", "28", "it is in hertz"),
        ("28e9", '"28 GHz"', "without quotes or a unit; it is in hertz"),
        ("30.72e6", "30720", "at radio.sample_rate_hz = 30720"),
        ("phase_bits = 0", "settle_s = 200", "it is in seconds"),
    ],
)
def test_names_what_is_wrong(tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(InputError, match=re.escape(message)):
        load(tmp_path, TEXT.replace(old, new))


def test_calibration_is_found_beside_the_configuration(tmp_path):
    calibration = Calibration(rotation_deg=(0.0, 1.5, 0.0), extra_delay_m=0.5, lag_s=1e-6)
    (tmp_path / "panel.toml").write_text(calibration.to_toml())
    config = load(tmp_path, TEXT.replace("phase_bits = 0", 'calibration = "panel.toml"'))
    assert config.ris.calibration == calibration
    assert config.ris.calibrated_lag_s == 1e-6


def test_a_large_panel_has_a_lower_limit_on_its_pitch():
    with pytest.raises(InputError, match="over the limit of 2 for 128 elements"):
        ROADSIDE.updated(ris={"elements": (128, 128), "spacing_m": (0.08, 0.08)})


def test_a_count_may_have_a_point_or_an_exponent(tmp_path):
    assert load(tmp_path, TEXT.replace("[15, 15]", "[15.0, 1.5e1]")) == load(tmp_path, TEXT)
    with pytest.raises(InputError, match="valid integer"):
        load(tmp_path, TEXT.replace("[15, 15]", "[15.5, 15]"))


def test_a_windows_path_is_found_on_any_system(tmp_path):
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs" / "new.toml").write_text("extra_delay_m = 0.5")
    config = load(tmp_path, TEXT.replace("phase_bits = 0", r"calibration = '.\runs\new.toml'"))
    assert config.ris.calibration.extra_delay_m == 0.5


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("[0.0021414,", "[0.05,", "ris.spacing_m"),
        ("28e9", "28e6", "radio.carrier_hz"),
        ("[30.0,", "[30000.0,", "ris.position_m"),
        ("phase_bits = 0", "position_std_m = 30", "ris.position_std_m"),
        ("phase_bits = 0", "lag_s = 0.5", "ris.lag_s"),
        ("snapshots = 3", "height_m = 1500", "localizer.height_m"),
        ("snapshots = 3", "clock_bias_s = 0.4", "localizer.clock_bias_s"),
        ("frame_period_s = 0.2", "frame_period_s = 200", "waveform.frame_period_s"),
        ("28e9", "28e9\ntuning_hz = 2400", "radio.tuning_hz"),
        ("28e9", "28e9\nmax_ppm = 50e-6", "radio.max_ppm"),
    ],
)
def test_a_value_that_looks_like_another_unit_is_questioned(tmp_path, caplog, old, new, key):
    load(tmp_path, TEXT.replace(old, new))
    (doubt,) = caplog.messages
    assert key in doubt
    assert "check that it is in" in doubt


def test_a_survey_typed_north_first_is_questioned_until_it_is_confirmed(tmp_path, caplog):
    east_first = (ROOT / "hw_configs" / "opensourceris.toml").read_text()
    north_first = re.sub(r"\[(\S+), (\S+), ", r"[\2, \1, ", east_first)
    load(tmp_path, north_first.replace("[ris]", "[ris]\nflip_y = false"))
    load(tmp_path, north_first.replace("[ris]", "[ris]\nflip_y = true"))
    assert not caplog.messages
    load(tmp_path, north_first)
    assert "left-handed survey" in caplog.text


def test_no_shipped_set_up_is_questioned(caplog):
    assert [load_config(path) for path in (ROOT / "hw_configs").glob("*.toml")]
    assert not caplog.messages


def test_a_copy_takes_plain_values_too():
    assert ROADSIDE.updated(name="Hall").updated(name="Yard", geodetic=None).name == "Yard"
    for wrong in {"radio": 5}, {"ris": []}, {"ris": [None]}, {"name": {"a": 1}}:
        with pytest.raises(InputError, match=r"radio|ris|name"):
            ROADSIDE.updated(**wrong)


def test_the_roadside_frame_fits_in_a_millisecond():
    assert ROADSIDE.layout.frame_samples <= 1e-3 * ROADSIDE.radio.sample_rate_hz


VALUES = ["0", "-1", "1e308", "inf", "1" * 400, '""', "true", "[]", "[[1]]", "{}", "1979-05-27"]


@given(
    edits=st.lists(st.tuples(st.integers(0, 999), st.sampled_from(VALUES)), max_size=2),
    cut=st.tuples(st.integers(0, len(TEXT)), st.binary(max_size=3)),
)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path_factory, edits, cut):
    lines = TEXT.splitlines()
    keyed = [n for n, line in enumerate(lines) if re.match(r"\w+ = ", line)]
    for place, value in edits:
        number = keyed[place % len(keyed)]
        lines[number] = f"{lines[number].split()[0]} = {value}"
    data = "\n".join(lines).encode()
    try:
        outcome = load(tmp_path_factory.mktemp("config"), data[: cut[0]] + cut[1] + data[cut[0] :])
    except InputError as error:
        outcome = error
    assert "site.toml" in str(outcome) or outcome.layout.frame_samples > 0
