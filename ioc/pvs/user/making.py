"""Import a group's class and make the group, or say what is wrong and where."""

import importlib
import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import caproto.server.server
from caproto.server import PVGroup

from ioc.config.model import GroupConfig
from ioc.config.problems import Problem, nearest
from ioc.pvs.user.runner import describe


class GroupError(Exception):
    """`misconfigured` is false if the files may be right, and a device missing, say."""

    def __init__(
        self,
        config: GroupConfig,
        key: str,
        cause: str,
        meant: str | None = None,
        misconfigured: bool = True,
    ) -> None:
        self.misconfigured = misconfigured
        file, line, _ = config.places[key]
        self.problem = Problem(file, line, f"groups.{config.name}.{key}", cause, meant)


def find_class(config: GroupConfig, folder: Path) -> type[PVGroup]:
    folder = folder.absolute()
    if sys.path[:1] != [str(folder)]:
        sys.path.insert(0, str(folder))  # for good: a group may import its neighbours later
    top = config.module.partition(".")[0]
    own = PathFinder.find_spec(top, [str(folder)])
    try:
        module = importlib.import_module(config.module)
    except (Exception, SystemExit) as error:
        module, cause = None, f"cannot import {config.module}: {_explain(error, folder)}"
        if isinstance(error, ModuleNotFoundError) and error.name == top:
            cause = f"there is no module {top} in {folder}, nor installed"
            meant = nearest(top, (file.stem for file in folder.glob("*.py")))
            raise GroupError(config, "class", cause, meant) from None
    if own and own.origin and top in sys.modules:
        used = getattr(sys.modules[top], "__file__", None)
        if not (used and Path(used).samefile(own.origin)):
            module, cause = None, f"the IOC has its own module {top}: rename {own.origin}"
    if module is None:
        raise GroupError(config, "class", cause)
    found = getattr(module, config.class_name, None)
    if found is None:
        groups = (name for name, each in vars(module).items() if _is_group(each))
        cause = f"{config.module} has no {config.class_name}"
        raise GroupError(config, "class", cause, nearest(config.class_name, groups))
    if not _is_group(found):
        raise GroupError(config, "class", f"{config.class_name} is not a caproto PVGroup")
    return found  # type: ignore[no-any-return]


def make_group(config: GroupConfig, group_type: type[PVGroup], pvs: object, folder: Path) -> Any:
    names, takes_any = _parameters(group_type)
    own = {"pvs": pvs} if "pvs" in names else {}
    try:
        with _literal(config.prefix):
            group = group_type(prefix=config.prefix, **config.args, **own)
    except (Exception, SystemExit) as error:
        for name in config.args:
            if name not in names and not takes_any and isinstance(error, TypeError):
                cause = f"{config.class_name} takes no such argument"
                raise GroupError(config, f"args.{name}", cause, nearest(name, names)) from None
        cause = f"{config.class_name} cannot be made: {_explain(error, folder.absolute())}"
        misconfigured = isinstance(error, TypeError | ValueError | LookupError)
        raise GroupError(config, "args", cause, None, misconfigured) from None
    if not hasattr(group, "pvdb"):
        cause = f"{config.class_name} must call super().__init__(*args, **kwargs)"
        raise GroupError(config, "class", cause)
    return group


def _is_group(thing: object) -> bool:
    return isinstance(thing, type) and issubclass(thing, PVGroup)


def _parameters(group_type: type) -> tuple[set[str], bool]:
    """A constructor's keywords, with those that `**kwargs` hands on; and whether any will do."""
    names: set[str] = set()
    for each in group_type.__mro__[:-1]:
        if constructor := vars(each).get("__init__"):
            parameters = list(inspect.signature(constructor).parameters.values())[1:]
            names |= {p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
            if all(p.kind is not p.VAR_KEYWORD for p in parameters):
                return names, False
    return names, True


@contextmanager
def _literal(prefix: str) -> Iterator[None]:
    """caproto would take the braces of XF:31ID{Cryo} for a macro, again in every subgroup."""
    expand = caproto.server.server.expand_macros

    def expand_the_rest(name: str, macros: Any) -> Any:
        start = prefix if name.startswith(prefix) else ""
        return start + expand(name.removeprefix(start), macros)

    caproto.server.server.expand_macros = expand_the_rest
    try:
        yield
    finally:
        caproto.server.server.expand_macros = expand


def _explain(error: BaseException, folder: Path) -> str:
    """With the last line of the user's own files that was reached."""
    if isinstance(error, SyntaxError):
        return f"SyntaxError: {error.msg} (at {error.filename}:{error.lineno})"
    reached = traceback.extract_tb(error.__traceback__)[1:]
    frames = [frame for frame in reached if Path(frame.filename).is_absolute()]
    frames = [frame for frame in frames if frame.filename != importlib.__file__]
    own = [
        frame
        for frame in frames
        if Path(frame.filename).is_relative_to(folder) and "site-packages" not in frame.filename
    ]
    last = (own or frames)[-1:]
    return describe(error) + "".join(f" (at {each.filename}:{each.lineno})" for each in last)
