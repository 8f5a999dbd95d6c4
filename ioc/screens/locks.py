"""Guards for dangerous controls. Phoebus's own is a dialog, which blocks STOP in every window.

Each is a PV local to one window, so it starts locked, and ends with the window.
"""

from dataclasses import replace

from ioc.screens import style, widgets
from ioc.screens.bob import Item, Widget
from ioc.screens.layout import across
from ioc.screens.style import CONTROL, GAP, TIGHT

TAB = "TAB"  # the macro that gives each tab of a window a lock of its own

_UNLOCKED = f"loc://unlocked_$(DID)_$({TAB}=0)(0)"
_ARMED = "loc://armed_$(DID)(0)"
_SWITCH_WIDTH = 128


def switch(what: str) -> Widget:
    return widgets.toggle("Unlock", "Lock", _UNLOCKED, f"Allow changes to {what}", style.WARNING)


def bar(what: str, width: int) -> Widget:
    words = widgets.label(f"Unlock to change {what}. Closing this page locks it again.")
    rest = width - _SWITCH_WIDTH - 4 * GAP
    cells = [
        (switch(what), _SWITCH_WIDTH),
        (None, GAP),
        (words.having(foreground_color=style.MUTED), rest),
    ]
    return widgets.panel("Lock", across(GAP, TIGHT, cells), width, CONTROL + GAP)


def locked(control: Widget, stand_in: Widget | None = None) -> Widget:
    """Until the page is unlocked a button is dead, and any other control is a readout."""
    if control.kind == "action_button":
        return widgets.live(control, _UNLOCKED)
    # Hidden, since the keyboard can still work a menu that is only disabled.
    own = control.properties
    alike = {
        k: own[k] for k in ("tooltip", "format", "precision", "border_alarm_sensitive") if k in own
    }
    stand_in = stand_in or widgets.figure(str(own["pv_name"]), "").having(**alike)
    if control.kind == "choice":  # it would show between the buttons
        stand_in = widgets.only_if(stand_in, "visible", _UNLOCKED, False)
    return replace(widgets.shown_if(control, _UNLOCKED), stand_in=stand_in)


def arm(text: str, tip: str) -> Widget:
    return widgets.toggle(text, "Armed: press to cancel", _ARMED, tip, style.WARNING)


def armed(button: Widget) -> Widget:
    """Dead until the page is armed, and good for one press."""
    own = button.properties["actions"]
    assert isinstance(own, list)
    both = Item("actions", [*own, widgets.write("Disarm", _ARMED, 0)], {"execute_as_one": "true"})
    return widgets.live(button.having(actions=both), _ARMED)
