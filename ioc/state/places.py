"""How a positioner's taught places are kept: as settings, one for each motor of each place."""

from collections.abc import Iterable, Mapping, Sequence

_KIND = "instrument "


def owner(instrument: str) -> str:
    return _KIND + instrument


def instrument_of(owner: str) -> str | None:
    return owner.removeprefix(_KIND) if owner.startswith(_KIND) else None


def key(place: str, motor: object) -> str:
    return f"{place} {motor}"


def place_and_motor(key: str) -> tuple[str, str]:
    place, _, motor = key.rpartition(" ")
    return place, motor


def as_settings(
    places: Mapping[str, Iterable[float]], motors: Sequence[object]
) -> dict[str, float]:
    return {
        key(place, motor): at
        for place, positions in places.items()
        for motor, at in zip(motors, positions, strict=True)
    }
