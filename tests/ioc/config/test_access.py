"""`access_file`: what is refused, where, and what is only remarked on."""

import socket
from pathlib import Path

import pytest

from ioc.channels.security.rules import Judge, Permission
from ioc.config import ConfigError, load
from tests.ioc.config.support import RACK

pytestmark = pytest.mark.usefixtures("fake_drivers")

AXIS = '[axes.x]\ncontroller = "rack"\nchannel = 0\n'
OPEN = "ASG(DEFAULT) {RULE(1,WRITE)}\n"
SITE = """# Zugang f\xfcr Strahlrohr 1
UAG(staff) {ann, "j\xfcrgen"}
ASG(DEFAULT) {
    RULE(1,READ)
    RULE(1,WRITE) { UAG(staff) }  # $(NOT_DEFINED)
}
"""


@pytest.fixture(autouse=True)
def _name_server(monkeypatch):
    def look_up(host, *_):
        if host != "ws1.example":
            raise socket.gaierror
        return [(0, 0, 0, "", (address, 0)) for address in ("127.0.0.5", "127.0.0.6")]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)


def loaded(content, top="", rest=""):
    Path("site.acf").write_bytes(content if isinstance(content, bytes) else content.encode())
    Path("a.toml").write_text(f'access_file = "site.acf"\n{top}\n{RACK}{rest or AXIS}')
    return load(Path("a.toml"))


def permission(beamline, user="", address="127.0.0.1"):
    rules = beamline.access_rules
    return Judge(rules.groups["DEFAULT"], rules.addresses).decide(1, user, address).permission


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_it_reads_the_same_however_it_was_saved(encoding, newline):
    text = SITE.rstrip().replace("\n", newline).replace("    ", "\t\xa0")
    beamline = loaded(text.encode(encoding))
    assert [permission(beamline, user) for user in ("j\xfcrgen", "Ann")] == [2, 1]
    assert not beamline.notices


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("# nothing\n", None, "only comments"),
        ("ASG(DEFAULT) {\nRULE(1,READ)\n\n", 2, "ends too soon"),
        ("ASG(DEFAULT) {\nRULE(1,WRITE) {\n}}", 3, "expected UAG, HAG or CALC at `}`"),
        (OPEN + "asg(x) {RULE(1,READ)}", 2, "did you mean ASG?"),
        (OPEN + "AGS(x) {RULE(1,READ)}", 2, "did you mean ASG?"),
        (OPEN + "RULE(1,READ)", 2, "check the braces"),
        (OPEN + OPEN, 2, "already defined on line 1"),
        ("ASG(x) {RULE(1,write)}", 1, "did you mean WRITE?"),
        ("ASG(x) {RULE(1,WRITE,TRAP)}", 1, "TRAPWRITE or NOTRAPWRITE"),
        ("ASG(x) {RULE(WRITE)}", 1, "a level"),
        ("UAG(staff)\nASG(x) {RULE(1,READ) {UAG(Staff)}}", 2, "did you mean staff?"),
        ("ASG(x) {INPA(a)\nINPA(b)}", 2, "INPA is already a"),
        ('ASG(x) {INPA("")}', 1, "name of a PV"),
        ('ASG(x) {RULE(1,READ) {\nCALC("A=")}}', 2, 'CALC("A="): expected a number'),
        ('ASG(x) {RULE(1,READ) {CALC("A:=1")}}', 1, "may not assign"),
        ('ASG(x) {RULE(1,READ) {CALC("' + "(" * 999 + '")}}', 1, "nested past the limit"),
        ("ASG(x) {RULE(1,READ) {CALC(A=1)}}", 1, "only in quotes"),
        ('UAG(x) {"ann}\n', 1, "quote is not closed"),
        ("UAG(x) {\u201cann\u201d}", 1, "straight double quotes"),
        ("UAG(x) {ann bob}", 1, "expected ',' or '}' at `bob`"),
        (OPEN + "UAG(x) {$(WHO)}", 2, "undefined macro"),
        (OPEN + 'UAG(x) {"#$(WHO)"}', 2, "undefined macro"),
        (OPEN + "\0", 2, "not a text file"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_error_has_its_file_line_and_cause(text, line, cause):
    with pytest.raises(ConfigError) as raised:
        loaded(text)
    (problem,) = raised.value.problems
    assert (problem.file.name, problem.line) == ("site.acf", line)
    assert cause in problem.cause


def test_a_missing_file_is_an_error():
    Path("a.toml").write_text(f'access_file = "gone.acf"\n{RACK}')
    with pytest.raises(ConfigError, match=r"gone\.acf: cannot be read"):
        load(Path("a.toml"))


@pytest.mark.parametrize("macros", ['{ WHO = "ann,bob" }', "\"WHO='ann,bob'\""])
def test_macros(macros):
    text = "UAG(x) {$(WHO)} ASG(DEFAULT) {RULE(1,${RIGHT=WRITE}) {UAG(x)}}"
    assert permission(loaded(text, f"access_macros = {macros}"), "bob") is Permission.WRITE


def test_a_host_has_all_its_addresses_and_one_with_none_matches_nobody():
    hosts = 'WS1.example,\ngone.example, "127.0.0.0/8", "*", 127.1, 0x7f.0x1, 127.0.0.256'
    beamline = loaded(f"HAG(h) {{{hosts}}} ASG(DEFAULT) {{RULE(1,READ) {{HAG(h)}}}}")
    assert [permission(beamline, address=f"127.0.0.{n}") for n in (1, 5, 6)] == [0, 1, 1]
    assert len(beamline.notices) == 6
    assert "site.acf:2: note: the host 'gone.example' matches no client" in beamline.notices[0]
    assert all("no wildcard or subnet" in notice for notice in beamline.notices[1:])


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("ASG(x) {RULE(1,READ)}", "ASG(DEFAULT) has no rule"),
        (OPEN + 'AUTHORITY(a, "b") {AUTHORITY(c)}', "AUTHORITY is not supported"),
        (OPEN + 'ASG(x) {RULE(1,WRITE) {METHOD("x509")}}', "the rule never applies"),
        (OPEN + "ASG(x) {RULE(1,RPC)}", "the rule never applies"),
        (OPEN + 'ASG(x) {RULE(1,WRITE) {CALC("1")}}', "uses none of the inputs"),
        (OPEN + 'ASG(x) {INPA(a) RULE(1,WRITE) {CALC("A>B")}}', "there is no INPB"),
        (OPEN + 'ASG(x) {INPA(a) RULE(1,WRITE) {CALC("A") CALC("!A")}}', "only the last CALC"),
        ("ASG(DEFAULT) {RULE(1,WRITE,TRAPWRITE)}", "without a put_log"),
    ],
)
def test_what_does_less_than_it_seems_to_is_noted(text, notice):
    (only,) = loaded(text).notices
    assert notice in only


def test_an_asg_that_does_nothing_is_noted():
    rest = f'ASG = "motors"\n{AXIS}ASG = "Motor"\n'
    beamline = loaded(OPEN + "ASG(motors)", rest=rest)
    assert beamline.controllers["rack"].asg == "motors"
    (notice,) = beamline.notices
    assert notice.endswith("no ASG(Motor), so DEFAULT applies; did you mean motors?")
    Path("a.toml").write_text(RACK + rest)
    assert ["no access_file" in each for each in load(Path("a.toml")).notices] == [True, True]
