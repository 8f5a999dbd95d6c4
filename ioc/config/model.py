"""The description of a beamline, whichever files it came from."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

from drivers.contract import Controller, Settings
from ioc.channels.security.rules import Rules
from ioc.config.access import AccessFile
from ioc.config.instrument_model import InstrumentConfig, RuleConfig
from ioc.config.problems import Place, Report
from ioc.config.written import Written
from ioc.motor.fields import FieldValue
from ioc.motor.options import AxisOptions

MOTOR_UTIL = ("allstop", "alldone", "moving")

# For the start of some PVs' names: the key or record that gives it, and its place.
Origins = dict[str, list[tuple[str, Place]]]


@dataclass(frozen=True)
class ControllerConfig:
    name: str
    kind: str  # the `type` of its TOML table
    driver: type[Controller]
    settings: Settings
    idle_poll_s: float = 1.0
    moving_poll_s: float = 0.1
    predict: bool = True  # false polls at the fixed rate only
    asg: str = ""


@dataclass(frozen=True)
class BrakeConfig:
    release: str  # a whole PV name, of this IOC or another
    released: str | None = None  # None if nothing confirms it
    timeout_s: float = 5.0


@dataclass(frozen=True)
class PowerConfig:
    auto_power: bool = False
    on_delay_s: float = 0.0
    off_delay_s: float = 0.0
    brake: BrakeConfig | None = None


@dataclass(frozen=True)
class AxisConfig:
    name: str  # the whole PV name
    controller: str | None  # None on a virtual or soft axis, and in a bare database
    channel: int  # from 0
    fields: Mapping[str, FieldValue]  # only those given, parsed; a menu holds its index
    parameters: Settings = field(default_factory=dict)
    options: AxisOptions = field(default_factory=AxisOptions)
    aliases: tuple[str, ...] = ()
    device_type: str | None = None  # the DTYP that was given, which may be any other IOC's
    serves_able: bool = True  # false if the site's own `_able` record does what ours does not
    section: str = ""  # the heading that it has on the screens
    power: PowerConfig | None = None  # None with neither automatic power nor a brake


@dataclass(frozen=True)
class GroupConfig:
    name: str
    prefix: str
    module: str
    class_name: str
    args: Mapping[str, Any]
    places: Mapping[str, Place]  # of "class", "args" and each "args.NAME"
    asg: str = ""


@dataclass(frozen=True)
class Beamline:
    source: Path
    prefix: str
    controllers: Mapping[str, ControllerConfig]
    axes: tuple[AxisConfig, ...]
    writers: tuple[IPv4Network, ...] | None = None  # None lets every client write
    put_log: Path | None = None
    state_dir: Path | None = None
    notices: tuple[str, ...] = ()  # what was skipped, in summary
    util_prefixes: tuple[str, ...] = ()  # besides `prefix`, where the site's files have MOTOR_UTIL
    groups: tuple[GroupConfig, ...] = ()
    bare: bool = False  # a database by itself, which can be checked but not run
    origins: Origins = field(default_factory=dict, compare=False)
    # The loaded records that this IOC does not serve. `ioc.pvs.names` gets them from `left_over`.
    others: tuple[Written, ...] = ()
    left_over: Callable[[Collection[str], Report], tuple[Written, ...]] | None = field(
        default=None, compare=False
    )
    files: tuple[Path, ...] = ()  # all that were read
    breaktables: tuple[str, ...] = ()
    instruments: tuple[InstrumentConfig, ...] = ()  # each after those whose axes it moves
    soft_axes: tuple[AxisConfig, ...] = ()  # the loaded motors whose DTYP is Soft Channel
    rules: tuple[RuleConfig, ...] = ()
    pva: bool = False
    access_file: AccessFile | None = None
    access_rules: Rules | None = None  # as that file had them at the start
