"""Keep the docs true. `python -m tests.test_docs` writes the generated tables again."""

import os
import re
import subprocess
import sys
from importlib import import_module
from itertools import groupby
from pathlib import Path

import pytest

from drivers.registry import driver_names, find_driver
from ioc.cli import COMMANDS
from ioc.motor.fields import INERT
from tests.server import ROOT, motorioc, serve

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def allowed(parameter):
    if parameter.choices:
        return ", ".join(map(str, parameter.choices))
    if parameter.low is None and parameter.high is None:
        kind = {bool: "true, false", int: "whole number", float: "number", str: "text"}
        return f"{kind[parameter.type]} {parameter.unit}".strip()
    low, high = ("" if end is None else f"{end:.10g}" for end in (parameter.low, parameter.high))
    return f"{low}..{high} {parameter.unit}".strip()


def parameter_table(driver):
    lines = []
    for title, owner in (("controller", driver), ("axis", driver.axis_type)):
        lines += ["", f"| {title} | PV | access | values | default | meaning |", "| --- " * 6 + "|"]
        for p in owner.parameters:
            default = "" if p.default is None else str(p.default)
            default = "required" if p.required else default.lower() if p.type is bool else default
            cells = (f"`{p.name}`", p.pv_name, p.access.value, allowed(p), default, p.help)
            lines.append(f"| {' | '.join(cells)} |")
    return [*lines, "", "[Access](motor-record.md#drivers-parameters) says who may write each."]


def inert_table():
    groups = groupby(INERT, INERT.get)
    rows = [f"| {', '.join(fields)} | {reason} |" for reason, fields in groups]
    return ["", "| fields | why |", "| --- | --- |", *rows]


def generated():
    """Each page with a generated table, and what the page should say."""
    tables = {
        f"{name}.md": ("parameters", parameter_table(find_driver(name))) for name in driver_names()
    }
    for name, (mark, lines) in (tables | {"motor-record.md": ("inert", inert_table())}).items():
        before, _, rest = (DOCS / name).read_text().partition(f"<!-- {mark} -->")
        after = rest[rest.index(f"<!-- /{mark} -->") :]
        yield DOCS / name, "\n".join([f"{before}<!-- {mark} -->", *lines, "", after])


def test_the_generated_tables_are_current():
    stale = [page.name for page, text in generated() if page.read_text() != text]
    assert not stale, "run `python -m tests.test_docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_script_in_the_page_on_drivers_moves_a_motor(capsys):
    script = re.search(
        r"From a script\s+```python\n(.*?)```", (DOCS / "drivers.md").read_text(), re.S
    )[1]
    exec(script, {})
    assert capsys.readouterr().out == "500\n"


def undocumented(words):
    manual = "".join(page.read_text() for page in PAGES)
    return {word for word in words if not re.search(rf"{word}(?![\w-])", manual)}


def test_every_flag_is_on_a_page():
    commands = [import_module(f"ioc.cli.{name}").command for name in COMMANDS]
    flags = {f for command in commands for each in command.params for f in each.opts if f[0] == "-"}
    assert "--state-dir" in flags
    assert not undocumented(flags)


def test_every_kind_of_pv_is_on_a_page():
    names = motorioc("pvs", ROOT / "db/demo.toml", "--sim").stdout.split()
    ours = [name for name in names if not name.startswith(("DEMO:pad:", "DEMO:diode:"))]
    endings = {re.split("[:_-]", name)[-1] for name in ours if not re.search(r":m\d$", name)}
    assert "MsgTxt" in endings
    assert not undocumented(endings)


def test_the_first_steps_print_what_the_page_says(tmp_path):
    page = (DOCS / "first-steps.md").read_text()
    functions, *sessions = re.findall(r"```sh\n(.*?)```", page, re.S)
    motors, slit_and_rule = re.findall(r"```toml\n(.*?)```", page, re.S)
    config = tmp_path / "beamline.toml"
    for session, text in zip(sessions, ("", motors, motors + slit_and_rule), strict=True):
        config.write_text(text)
        with serve(*(("run", config, "--sim") if text else ("demo",))) as ioc:
            env = ioc.env | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
            for line in session.splitlines():
                script = ["sh", "-c", functions + line]
                printed = subprocess.check_output(script, env=env, text=True, timeout=60)
                assert ("New :" if line.startswith("put") else line.split("# ")[1]) in printed


if __name__ == "__main__":
    for page, text in generated():
        page.write_text(text)
