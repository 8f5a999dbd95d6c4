"""Which of the contract's optional parts a driver has."""

from inspect import getattr_static

from drivers.contract import Controller

# In place of an answer from `Axis.doubt_restart`. No setting of RSTM overrides it.
NO_MARKER = "and its driver cannot tell a restart"


def provides(driver: type[Controller], method: str) -> bool:
    return getattr_static(driver, method) is not getattr_static(Controller, method)


def has_marker(driver: type[Controller]) -> bool:
    """It takes one method to leave a marker, and another to find it."""
    return provides(driver, "mark") and provides(driver, "connect")
