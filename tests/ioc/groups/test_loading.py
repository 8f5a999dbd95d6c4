import pytest

from ioc.config import load as load_only
from ioc.pvs.names import survey
from tests.ioc.config.support import problem_of, problems_of, write
from tests.ioc.groups.hosts import site

CRYOSTAT = """
class Own(PVGroup):
    temperature = pvproperty(value=4.2, record="ai")

    def __init__(self, *args, port, **kwargs):
        super().__init__(*args, **kwargs)
        self.port = int(port)
"""


@pytest.mark.parametrize(
    ("target", "args", "message"),
    [
        ("own.Own", "{}", "4: groups.g.class: 'own.Own' is not module:Class"),
        ("owm:Own", "{}", "4: groups.g.class: there is no module owm in"),
        ("own:own", "{}", "4: groups.g.class: own has no own; did you mean Own?"),
        ("own:time", "{}", "4: groups.g.class: time is not a caproto PVGroup"),
        ("own:Own", "3", "5: groups.g.args: write a table"),
        ("own:Own", '{ prefix = "a" }', "5: groups.g.args.prefix: the IOC gives this argument"),
        ("own:Own", "{ prot = 1 }", "5: groups.g.args.prot: Own takes no such argument; did you"),
        ("own:Own", "{}", "5: groups.g.args: Own cannot be made: TypeError: Own.__init__() miss"),
        ("own:Own", '{ port = "x" }', "5: groups.g.args: Own cannot be made: ValueError: invalid"),
    ],
)
def test_a_bad_class_or_argument_is_told_with_its_line(target, args, message):
    assert str(problem_of(site(CRYOSTAT, "", target, args))).startswith(f"ioc.toml:{message}")


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("def (", "SyntaxError"),
        ("import absent", "No module named 'absent'"),
        ("sys.exit()", "Exit"),
    ],
)
def test_a_fault_in_the_module_is_told_with_both_lines(code, cause):
    problem = problem_of(site(code))
    assert (problem.line, cause in problem.cause) == (4, True)
    assert problem.cause.endswith("own.py:3)")


def test_a_module_may_not_have_the_name_of_one_in_use():
    write("logging.py", "")
    assert "has its own module logging: rename" in problem_of(site(target="logging:Own")).cause


def test_only_the_search_for_names_runs_the_code(capsys):
    config = load_only(site(CRYOSTAT + "print('imported')", args="{ port = 1 }"))
    assert capsys.readouterr() == ("", "")
    assert survey(config)[1][-1] == "P:g:temperature"
    assert capsys.readouterr() == ("", "imported\n")


def test_every_clash_is_told_at_its_line():
    axes = """[controllers.c]
type = "smsipc"
url = "/dev/null"
address = 0x40
[axes."g:temperature"]
controller = "c"
channel = 0
aliases = ["P:c:Message"]"""
    problems = problems_of(site(CRYOSTAT, axes, args="{ port = 1 }"))
    assert list(map(str, problems)) == [
        "ioc.toml:9: P:c:Message: the PV P:c:Message already belongs to controllers.c"
        " at ioc.toml:2",
        "ioc.toml:10: groups.g: the PV P:g:temperature already belongs to axes.g:temperature"
        " at ioc.toml:6",
    ]
