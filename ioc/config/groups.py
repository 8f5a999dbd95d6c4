"""`[groups.NAME]`: the user's own caproto groups. Nothing is imported here."""

from collections.abc import Iterator

from drivers.parameter import Access, Parameter
from ioc.config.access import ASG
from ioc.config.model import GroupConfig
from ioc.config.toml_table import Table

_CLASS = Parameter("class", str, Access.CONFIG, "module:Class", required=True, length=255)
_GIVEN_BY_THE_IOC = ("prefix", "pvs")


def read_groups(top: Table, prefix: str) -> Iterator[GroupConfig]:
    for table in top.named_tables("groups"):
        table.refuse_unknown(("class", "args", ASG.name))
        if not table.name:
            table.refuse("a group needs a name")
        args = table.entries.get("args", {})
        if not isinstance(args, dict):
            table.error("args", 'write a table, such as { port = "/dev/ttyUSB3" }')
            args = {}
        for name in _GIVEN_BY_THE_IOC:
            if name in args:
                cause = "the IOC gives this argument itself"
                table.report.error(table.place("args", name), table.key("args", name), cause)
        if (target := table.get(_CLASS)) is None:
            continue
        module, _, class_name = str(target).partition(":")
        if not all(map(str.isidentifier, (*module.split("."), class_name))):
            table.error("class", f'{target!r} is not module:Class, such as "cryostat:Cryostat"')
        places = {key: table.place(*key.split(".", 1)) for key in ("class", "args")}
        places |= {f"args.{name}": table.place("args", name) for name in args}
        stem, asg = f"{prefix}{table.name}:", table.text(ASG)
        yield GroupConfig(table.name, stem, module, class_name, args, places, asg)
