"""Every driver and transport pair, by its name in the demo."""

from importlib import import_module
from pathlib import Path

PAIRS = {
    name: pair
    for file in sorted(Path(__file__).parent.glob("*/pairs.py"))
    for name, pair in import_module(f"tests.drivers.{file.parent.name}.pairs").PAIRS.items()
}
