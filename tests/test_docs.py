"""The manual's commands and snippets run, its links lead somewhere, and it misses no key."""

import re
import shlex
import subprocess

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
