"""The manual's commands and snippets run, its links lead somewhere, and it misses no key."""

import inspect
import itertools
import json
import math
import re
import shlex
import subprocess
import typing

import pytest

import sdr_jpve
from sdr_jpve.model.config.tables import known_keys
from tests.cli.running import exit_code
from tests.sites import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def _beside_the_examples(tmp_path, monkeypatch):
    for folder in "hw_configs", "captures":
        (tmp_path / folder).symlink_to(ROOT / folder)
    monkeypatch.chdir(tmp_path)


def test_the_readmes_commands_run(capfd):
    for line in "".join(blocks("README.md", "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if words[0] == "make":
            # Running these would build an environment and start the tests again, so take the
            # recipe's own `sdr-jpve` command.
            recipe = subprocess.check_output([*words, "--dry-run"], cwd=ROOT, text=True)
            words = shlex.split(re.search(r"sdr-jpve [^>\n]*", recipe)[0])
        assert words[0] == "sdr-jpve"
        assert exit_code(*words[1:]) == 0, line
    assert "truth, m" in capfd.readouterr().out


@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/simulator.md"])
def test_the_snippets_run(page):
    snippets = blocks(page, "python")
    assert snippets
    exec("\n".join(snippets), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_key_and_public_name_is_documented():
    pages = "".join((ROOT / "docs" / name).read_text() for name in ("configuration.md", "lab.md"))
    names = {
        key.rpartition(".")[2] for key in known_keys(sdr_jpve.Config) if "calibration." not in key
    }
    assert [name for name in names if not re.search(rf"`\[?{name}\]?`", pages)] == []
    api = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in sdr_jpve.__all__ if f"`{name}" not in api] == []
    assert all(getattr(sdr_jpve, name) for name in sdr_jpve.__all__)


def table_rows(text):
    """The cells of each row of each table, without the heading."""
    rows = re.findall(r"^\|(?!---)(.*)\|\n(?!\|---)", text + "\n", re.MULTILINE)
    return [[cell.strip() for cell in row.split("|")] for row in rows]


def check_call(shown, function):
    """`shown` may stop early and leave out keywords, but must be a true call as far as it goes."""
    real = dict(inspect.signature(function).parameters)
    real.pop("self", None)
    written = inspect.signature(eval(f"lambda {shown}: None", {"inf": math.inf})).parameters
    for name, parameter in written.items():
        assert (parameter.kind, parameter.default) == (real[name].kind, real[name].default), name
    in_order = [name for name, p in written.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert in_order == list(real)[: len(in_order)]
    assert {name for name, p in real.items() if p.default is p.empty} <= set(written)


def has_attribute(kind, name):
    """In the class or its fields, or set on its instances."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("sdr_jpve")]
    pattern = rf"^    {name}:|self\.{name}\b[^=\n]*= "
    return hasattr(kind, name) or any(re.search(pattern, inspect.getsource(b), re.M) for b in own)


API_ROWS = table_rows((ROOT / "docs" / "api.md").read_text().partition("## Reference")[2])


@pytest.mark.parametrize(("names", "meaning"), API_ROWS, ids=[row[0][1:20] for row in API_ROWS])
def test_the_references_signatures_and_members_are_the_codes(names, meaning):
    kinds = []
    for name, call, arguments in re.findall(r"`(\w+)(\((.*?)\))?`", names):
        thing = getattr(sdr_jpve, name)
        if call:
            check_call(arguments, thing)
        made = thing if inspect.isclass(thing) else inspect.signature(thing).return_annotation
        kinds += filter(inspect.isclass, [typing.get_origin(made) or made])
    for member, call, arguments in re.findall(r"`\.(\w+)(\((.*?)\))?`", meaning):
        owners = [kind for kind in kinds if has_attribute(kind, member)]
        assert owners, member
        if call:
            check_call(arguments, getattr(owners[0], member))


@pytest.mark.parametrize(
    "table", ["", "radio", "waveform", "base_station", "ris", "estimator", "localizer", "geodetic"]
)
def test_each_tables_keys_and_defaults_are_the_codes(table):
    top, *sections = (ROOT / "docs" / "configuration.md").read_text().split("\n## ")
    text = next(s for s in sections if s.startswith(f"`[{table}]`")) if table else top
    fields = sdr_jpve.Config.model_fields
    if table:
        kind = fields[table].annotation
        fields = (typing.get_args(kind) or [kind])[0].model_fields
    else:
        fields = {key: f for key, f in fields.items() if isinstance(f.default, int | str)}
    shown = {}
    for keys, _, defaults in table_rows(text):
        names = re.findall(r"`(\w+)`", keys)
        shown |= zip(names, itertools.cycle(defaults.split("; ")))
    assert shown.keys() == fields.keys()
    for key, default in shown.items():
        assert (default == "") == fields[key].is_required(), key
        if isinstance(real := fields[key].default, bool | int | float | str) and real != "":
            assert (
                default.strip("`") if type(real) is str else json.loads(default.strip("`"))
            ) == real
        else:
            assert not re.fullmatch(r"`\w+`|[-\d.e]+", default), key
