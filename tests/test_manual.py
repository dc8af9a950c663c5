"""Every example in the README and the docs runs, and the docs' links and names exist."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest

import trajsim as ts
from trajsim.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|bash|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    shutil.copytree(
        ROOT / "runs",
        tmp_path / "runs",
        ignore=lambda _, names: [n for n in names if not n.endswith(".toml")],
    )
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif language == "toml":
            Path("example.toml").write_text(code, "utf-8")
            assert main(["run", "example.toml", "--trajectories", "1e4", "--seed", "1"]) == 0
        else:
            for line in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "trajsim", f"{line} cannot run here, so it belongs in an sh block"
                # A correct run fails its check once in a thousand seeds, so none is left to chance.
                unseeded = arguments[0] == "run" and "--seed" not in arguments
                assert main([*arguments, *["--seed", "1"] * unseeded]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings
            ]


def test_the_api_page_covers_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*ts.__all__, *dir(ts.Run)]
    assert [name for name in names if not name.startswith("_") and f"`{name}" not in text] == []
    assert all(getattr(ts, name) for name in ts.__all__)
