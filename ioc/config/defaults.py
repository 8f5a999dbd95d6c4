"""The [defaults.NAME] tables: keys that several axes share."""

from collections.abc import Iterator

from drivers.contract import Access, Parameter
from ioc.config.problems import nearest
from ioc.config.toml_table import Table

DEFAULTS = Parameter("defaults", str, Access.CONFIG, "The NAME of a [defaults.NAME]", length=255)


class Defaults:
    def __init__(self, top: Table) -> None:
        self._tables = {table.name: table for table in top.named_tables("defaults")}
        self._used: set[str] = set()

    def under(self, table: Table) -> tuple[Table, bool]:
        """The table over all that it inherits, and whether all of that was found."""
        chain: dict[str, Table] = {}
        last = table
        while isinstance(name := last.get(DEFAULTS), str):
            if name in chain:
                circle = " -> ".join((*list(chain)[list(chain).index(name) :], name))
                last.error("defaults", f"these lead back to themselves: {circle}")
                break
            if name not in self._tables:
                last.error(
                    "defaults", f"there is no [defaults.{name}]", nearest(name, self._tables)
                )
                break
            last = chain[name] = self._tables[name]
        self._used.update(chain)
        return table.over(*chain.values()), "defaults" not in last.entries

    def unused(self) -> Iterator[Table]:
        return (table for name, table in self._tables.items() if name not in self._used)
