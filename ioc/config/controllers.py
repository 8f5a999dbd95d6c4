"""The [controllers.NAME] tables. Each is proved by making its driver, which does no I/O."""

import traceback
from dataclasses import dataclass
from typing import Any

from drivers import registry
from drivers.contract import Access, Configurable, Controller, Parameter, Refused, Settings
from drivers.links.link import Link, Links
from ioc.config.access import ASG
from ioc.config.model import ControllerConfig
from ioc.config.problems import Place, nearest
from ioc.config.toml_table import Table

_TYPE = Parameter("type", str, Access.CONFIG, "the driver's name", required=True, length=255)
_FIRST_CHANNEL = Parameter(
    "first_channel", int, Access.CONFIG, "The ADDR of the first channel", choices=(0, 1)
)
_POLLING = (
    Parameter("idle_poll_s", float, Access.CONFIG, "Poll period at rest", low=0.001, high=3600),
    Parameter("moving_poll_s", float, Access.CONFIG, "Poll period in motion", low=0.001, high=60),
    Parameter("predict", bool, Access.CONFIG, "Also poll when a move should end"),
)
_OWN_KEYS = tuple(parameter.name for parameter in (_TYPE, _FIRST_CHANNEL, ASG, *_POLLING))


@dataclass
class ControllerDraft:
    place: Place
    first_channel: int = 0
    config: ControllerConfig | None = None  # None if its type is unknown
    trial: Controller | None = None  # made only to be asked; None if its settings are wrong


def read_controllers(top: Table) -> dict[str, ControllerDraft]:
    links = Links()
    taken: dict[tuple[Link, str], Table] = {}
    drafts = {}
    for table in top.named_tables("controllers"):
        draft = drafts[table.name] = _read_controller(table, links)
        if draft.trial is None:
            continue
        for key, address in draft.trial.addresses.items():
            first = taken.setdefault((draft.trial.link, address), table)
            if first is not table:
                what = " of ".join(filter(None, (address, draft.trial.link.name)))
                cause = f"{what} is already taken by {first.name} (line {first.place().line})"
                table.error(key, cause)
    return drafts


def read_parameters(
    table: Table, owner: type[Configurable], other_keys: tuple[str, ...]
) -> tuple[Settings, bool]:
    """Return a driver's settings and whether they are all right. Refuse every unknown key."""
    configurable = [parameter for parameter in owner.parameters if parameter.configurable]
    pv_only = {parameter.name for parameter in owner.parameters if not parameter.configurable}
    for key in pv_only & table.entries.keys():
        table.error(key, "cannot be configured: it is only served as a PV")
    valid = {*other_keys, *(parameter.name for parameter in configurable)}
    table.refuse_unknown(valid, [key for key in table.entries if key not in pv_only])
    return table.settings(configurable)


def _read_controller(table: Table, links: Links) -> ControllerDraft:
    draft = ControllerDraft(table.place(), int(table.get(_FIRST_CHANNEL) or 0))
    polling: dict[str, Any] = table.settings(_POLLING)[0]
    kind = table.get(_TYPE)
    driver = _find_driver(table, kind) if isinstance(kind, str) else None
    if driver is None:
        return draft
    settings, all_right = read_parameters(table, driver, _OWN_KEYS)
    asg = table.text(ASG)
    draft.config = ControllerConfig(table.name, str(kind), driver, settings, asg=asg, **polling)
    if all_right:
        try:
            trial = driver(settings, links)
        except Refused as error:
            table.refuse(str(error))
        except Exception as error:
            table.error("type", driver_fault(error))
        else:
            if hasattr(trial, "link"):
                draft.trial = trial
            else:
                table.error("type", f"the driver {kind} sets no link in its constructor")
    return draft


def _find_driver(table: Table, kind: str) -> type[Controller] | None:
    names = registry.driver_names()
    if kind not in names:
        cause = f"{kind!r} is not one of {', '.join(names)}"
        table.error("type", cause, nearest(kind, names))
        return None
    try:
        driver = registry.find_driver(kind)
    except ImportError as error:
        table.error("type", f"the driver {kind} cannot be imported: {error}")
        return None
    except Exception as error:
        table.error("type", driver_fault(error))
        return None
    if not (isinstance(driver, type) and issubclass(driver, Controller)):
        table.error("type", f"the entry point {kind} does not name a subclass of Controller")
        return None
    if missing := [n for n in ("title", "channels", "axis_type") if not hasattr(driver, n)]:
        table.error("type", f"the driver {kind} has no {', '.join(missing)}")
        return None
    return driver


def driver_fault(error: Exception) -> str:
    """For the author of a site's driver, who needs the line but not our part of the traceback."""
    inner = traceback.extract_tb(error.__traceback__)[1:]
    known = inner and not isinstance(error, SyntaxError)  # that one names its own line
    where = f" at {inner[-1].filename}:{inner[-1].lineno}" if known else ""
    return f"the driver has failed{where}: {type(error).__name__}: {error}"
