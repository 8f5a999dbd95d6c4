"""Find and read the files that a database names."""

from collections.abc import Sequence
from pathlib import Path

from drivers.text import TextError, read_text
from ioc.config.macros import LimitError, Macros, faults
from ioc.config.problems import Place, Report


class Files:
    """Each method reports what is wrong, and then returns None."""

    def __init__(self, report: Report) -> None:
        self.paths: list[Path] = []  # of those that have been read
        self._report = report
        self._found: dict[tuple[str, tuple[Path, ...], tuple[Path, ...]], Path] = {}

    def expand_name(self, name: str, macros: Macros, place: Place) -> str | None:
        try:
            name = macros.expand_path(name)
        except LimitError as error:
            self._report.error(place, "", str(error))
            return None
        return None if report_faults(name, place, self._report) else name

    def find(
        self, name: str, include_path: Sequence[Path], nearby: Sequence[Path], place: Place
    ) -> Path | None:
        """Look for the whole of `name` in each folder: a file's last name alone proves nothing."""
        question = (name, tuple(include_path), tuple(nearby))
        if question in self._found:
            return self._found[question]
        folders = dict.fromkeys((*include_path, *nearby))
        matches = {folder: folder / name for folder in folders if _exists(folder / name)}
        if not matches:
            where = "" if Path(name).is_absolute() else f" in {', '.join(map(str, folders))}"
            self._report.error(place, "", f"cannot find {name!r}{where}")
            return None
        (folder, path), *others = matches.items()
        rivals = [other for _, other in others if not other.samefile(path)]
        if rivals and folder not in include_path:
            self._report.notice(place, f"using {path}, although {rivals[0]} is there too")
        self._found[question] = path
        return path

    def read(self, path: Path, place: Place) -> str | None:
        self.paths.append(path)
        try:
            return read_text(path)
        except TextError as error:
            self._report.error(place, "", str(error))
            return None


def report_faults(text: str, place: Place, report: Report) -> bool:
    """Report each macro in `text` that could not be expanded; return whether there was one."""
    found = list(faults(text))
    for reference, cause in found:
        report.error(place, reference, cause)
    return bool(found)


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # a name that is too long, or a folder that may not be searched
        return False
