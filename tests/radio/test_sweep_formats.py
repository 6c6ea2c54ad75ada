"""Touchstone as its standard allows it, and tables as analysers and scripts export them."""

import numpy as np
import pytest
import skrf
from hypothesis import given

from sdr_jpve import GridSource, InputError, open_source
from tests.radio.saved_forms import noise
from tests.radio.test_damaged_input import EDITS, damaged
from tests.radio.test_sweep_files import CONFIG, PILOTS_HZ, read

TRACES = 0.01 * noise(16 * 8).reshape(16, 8).astype(complex)
OPTIONS = "# Hz S RI R 50\n"
VERSION_2 = f"[Version] 2.0\n{OPTIONS}[Number of Ports] 2\n[Number of Frequencies] 16\n"
ROW = "{hz} 0.1 0 {re} {im} 0.3 0 0.2 0"
KEYSIGHT = "!CSV A.01.01\n!Keysight Technologies,N5247A\n!Date: May 1, 2020\n\nBEGIN CH1_DATA\n"

# What comes before the rows, each row, and what follows them.
TOUCHSTONE = {
    "options in any order": ("#ri r 75 HZ s ! remark\n# GHz\n", ROW + " ! remark", ""),
    "default options": ("#\n", "{ghz} 0.1 0 {mag} {deg} 0.3 0 0.2 0", ""),
    "comments like HFSS's": (f"! Port Impedance 50 ohm\n{OPTIONS}", ROW + "\n! Gamma 1 2", ""),
    "noise parameters": (OPTIONS, ROW, "1e9 2 0.5 30 0.4\n9e9 2 0.5 30 0.4\n"),
    "wrapped rows": (OPTIONS, "{hz}\t0.1 0 {re} {im}\n  3D-1 0 0.2 0", ""),
    "commas": (OPTIONS, ROW.replace(" ", ","), ""),
    "empty traces": ("# MHz DB\n", "{mhz} -inf 0 {db} {deg} -inf 0 -inf 0", ""),
    "information": (
        f"{VERSION_2}[Begin Information]\n[Maker] x\n1 2\n[End Information]\n[Reference] 50\n75\n"
        "[Two-Port Data Order] 21_12\n[Network Data]\n",
        ROW,
        "[Noise Data]\n6e9 2 0.5 30 20\n[End]\n",
    ),
    "12_21": (
        f"{VERSION_2}[two-port data order] 12_21\n[Network Data]\n",
        "{hz} 0.1 0 0.3 0 {re} {im} 0.2 0",
        "[End]",
    ),
    **{
        shape: (
            f"{VERSION_2}[Matrix Format] {shape}\n[Network Data]\n",
            "{hz} 0.1 0 {re} {im} 0.2 0",
            "[End]",
        )
        for shape in ("Lower", "Upper")
    },
}
TABLES = {
    "Keysight": (f"{KEYSIGHT}Freq(Hz),S21(DB),S21(DEG)\n", "{hz},{db},{deg}", "END\n\n"),
    "other ports": (
        f"{KEYSIGHT}Freq(Hz),S33(REAL),S33(IMAG),S34(REAL),S34(IMAG),S43(REAL),S43(IMAG)\n",
        "{hz},{im},1,{im},{re},{re},{im}",
        "END\n",
    ),
    "named formats": ("Freq(Hz),S21 Log Mag(dB),S21 Phase(°)\n", "{hz},{db},{deg}", ""),
    "unit above": ("! DATA Freq,S21 Mag,S21 Phase\n! FREQ UNIT GHz\n", "{ghz},{mag},{deg}", ""),
    "semicolons": ("# Version 1.00\nfreq[Hz];re:Trc1_S21;im:Trc1_S21;\n", "{hz};{re};{im};", ""),
    "run together": ("freq;dbTrc2_S21;angTrc2_S21\n", "{hz};{db};{deg}", ""),
    "numbered": ("!MS46122B\nPNT,FREQ1.GHZ,LOGMAG1,PHASE1\n", "{n},{ghz},{db},{deg}", ""),
    "quoted": ('"Freq [GHz]","dB(S(2,1)) []","ang_rad(S(2,1)) [rad]"\n', '"{ghz}",{db},{rad}', ""),
    "underscores": ("Frequency,S21_Magnitude,S21_Phase\n", "{mhz},{db},{rad}", ""),
    "data frame": (",freq,s_re 21,s_im 21\n", "{n},{hz},{re},{im}", ""),
    "no format": ("Frequency, Formatted Data, Formatted Data\n", "{hz}, {re}, {im}", ""),
    "spaces": ("% f (MHz)  Re(S21)  Im(S21)\n", "  {mhz}  {re}  {im}", ""),
    "tabs": ("Stimulus (Hz)\tS21 Real\tImag\n", "{hz}\t{re}\t{im}", ""),
    "complex": ("frequency_hz,s21\n", "{hz},({re}+{im}j)", ""),
    "no heading": ("", "{hz},{db},{deg}", ""),
}


def text_of(form, trace):
    head, row, tail = form
    lines = [
        row.format(
            **{"n": n, "hz": hz, "mhz": hz / 1e6, "ghz": hz / 1e9, "re": s.real, "im": s.imag},
            **{"mag": abs(s), "db": 20 * np.log10(abs(s))},
            **{"deg": np.angle(s, deg=True), "rad": np.angle(s)},
        )
        for n, (hz, s) in enumerate(zip(PILOTS_HZ, trace, strict=True))
    ]
    return head + "\n".join(lines) + "\n" + tail


def save(folder, form, suffix, edit=str):
    for number, trace in enumerate(TRACES.T):
        (folder / f"p{number}{suffix}").write_text(edit(text_of(form, trace)), "utf-8")
    return folder


@pytest.mark.parametrize("suffix", [".S2P", ".txt"])
@pytest.mark.parametrize("name", TOUCHSTONE)
def test_touchstone(tmp_path, name, suffix):
    if (name, suffix) == ("default options", ".txt"):
        suffix = ".snp"
    np.testing.assert_allclose(read(save(tmp_path, TOUCHSTONE[name], suffix)), TRACES, atol=1e-9)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", "zyhg")
def test_other_parameters_are_converted_as_scikit_rf_does(tmp_path, kind, version):
    matrices = 0.2 * noise(8 * 16 * 4).reshape(8, 16, 2, 2).astype(complex)
    for number, matrix in enumerate(matrices):
        z = skrf.network.s2z(matrix, 1 if version == 1 else np.array([50, 75]))
        h = skrf.network.z2h(z)
        values = {"z": z, "y": np.linalg.inv(z), "h": h, "g": np.linalg.inv(h)}[kind]
        head = f"{VERSION_2}[Reference] 50 75\n[Network Data]" if version == 2 else OPTIONS
        table = np.c_[PILOTS_HZ, values.transpose(0, 2, 1).reshape(16, 4).copy().view(float)]
        head = head.replace(" S ", f" {kind} ")
        np.savetxt(tmp_path / f"{number}.{kind}2p", table, header=head, comments="")
    np.testing.assert_allclose(read(tmp_path), matrices[:, :, 1, 0].T, atol=1e-9)


@pytest.mark.parametrize("name", TABLES)
def test_tables(tmp_path, name):
    np.testing.assert_allclose(read(save(tmp_path, TABLES[name], ".csv")), TRACES, atol=1e-9)


@pytest.mark.parametrize("mark", [";", "\t", " ", '","'])
def test_decimal_commas(tmp_path, mark):
    quote = '"' * ('"' in mark)
    form = (f"Freq(GHz){mark.strip(quote)}S21(DB){mark.strip(quote)}S21(DEG)\n",)
    form += (quote + mark.join(["{ghz}", "{db}", "{deg}"]) + quote, "")
    save(tmp_path, form, ".csv", lambda text: text.replace(".", ","))
    np.testing.assert_allclose(read(tmp_path), TRACES, atol=1e-9)


def test_a_trace_in_a_later_block_is_found(tmp_path):
    for number, trace in enumerate(TRACES.T):
        other = text_of(TABLES["Keysight"], 2 * trace).replace("S21", "S11")
        (tmp_path / f"{number}.csv").write_text(other + text_of(TABLES["Keysight"], trace))
    np.testing.assert_allclose(read(tmp_path), TRACES, atol=1e-9)
    np.testing.assert_allclose(read(tmp_path, parameter="s11"), 2 * TRACES, atol=1e-9)


@pytest.mark.parametrize(
    "form",
    [("Freq(Hz),S21(DB)\n", "{hz},{db}", ""), (TABLES["no format"][0], "{hz},{db},0", "")],
)
def test_levels_without_phases_are_refused(tmp_path, form):
    with pytest.raises(InputError, match="both level and phase"):
        read(save(tmp_path, form, ".csv"))


@pytest.mark.parametrize("kept", [0, 0.1, 0.5, 0.97])
@pytest.mark.parametrize(
    ("form", "suffix"),
    [(TOUCHSTONE["commas"], ".s2p"), (TABLES["Keysight"], ".csv"), (TABLES["tabs"], ".txt")],
)
def test_a_file_that_is_cut_short_is_named(tmp_path, form, suffix, kept):
    last = save(tmp_path, form, suffix) / f"p7{suffix}"
    last.write_bytes(last.read_bytes()[: int(kept * last.stat().st_size)])
    with pytest.raises(InputError, match=r"p7.*cut short"):
        read(tmp_path)


def test_a_damaged_table_is_read_or_refused_by_name(tmp_path):
    whole = (save(tmp_path, TABLES["Keysight"], ".csv") / "p0.csv").read_bytes()

    @given(EDITS)
    def check(edits):
        (tmp_path / "p0.csv").write_bytes(damaged(whole, edits))
        try:
            outcome = read(tmp_path)
        except InputError as error:
            outcome = error
        refused = isinstance(outcome, InputError)
        assert "p0.csv" in str(outcome) if refused else np.isfinite(outcome).all()

    check()


def test_notes_and_second_copies_beside_the_sweeps_are_passed_over(tmp_path):
    save(save(tmp_path, TOUCHSTONE["commas"], ".s2p"), TABLES["Keysight"], ".csv")
    (tmp_path / "notes.txt").write_text("Frequency: 5.5 GHz\n1 2 3\n4 5 6\n")
    np.savetxt(tmp_path / "patterns.csv", np.c_[:8, np.zeros((8, 4))], delimiter=",")
    np.testing.assert_allclose(read(tmp_path), TRACES, atol=1e-9)


@pytest.mark.parametrize(
    "form",
    [
        ("Center frequency,5.5e9\nI,Q\n", "{re},{im}", ""),
        ("", "{n},{re},{im}", ""),
        ("time,I,Q\n", "{ghz},{re},{im}", ""),
    ],
)
def test_text_samples_are_not_taken_for_sweeps(tmp_path, form):
    source = open_source(str(save(tmp_path, form, ".csv") / "p*.csv"), CONFIG)
    source.close()
    assert not isinstance(source, GridSource)
