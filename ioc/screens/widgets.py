"""Phoebus's widgets in the house style. Each is made without a place; `Widget.at` gives it one."""

from collections.abc import Mapping, Sequence
from enum import IntEnum

from ioc.screens import style
from ioc.screens.bob import Colour, Display, Font, Item, Widget, literal

Macros = Mapping[str, str]
Tab = tuple[str, Display, Macros]


class Align(IntEnum):
    LEFT = 0
    CENTRE = 1
    RIGHT = 2


class Format(IntEnum):
    DEFAULT = 0
    STRING = 6  # for an array of characters
    SIGNIFICANT = 11


_OPEN = {"type": "open_display"}
_MIDDLE = 1
_PUSH = 1  # a bool button's mode
_NO_FRAME = 3  # a group's style
_STEPS = 2  # a trace's type


def label(
    text: str, font: Font = style.TEXT, colour: Colour = style.INK, align: Align = Align.LEFT
) -> Widget:
    properties = {"text": text, **_lettering(font, align), "foreground_color": colour}
    return Widget("label", text, properties)


def readout(
    pv: str,
    tip: str,
    font: Font = style.TEXT,
    colour: Colour = style.INK,
    align: Align = Align.RIGHT,
) -> Widget:
    """Units are left out, since Phoebus does not notice when they change."""
    looks = {"foreground_color": colour, "transparent": True, "wrap_words": False}
    return _on_pv("textupdate", pv, tip, show_units=False, **_lettering(font, align), **looks)


def long_text(pv: str, tip: str, font: Font = style.TEXT, colour: Colour = style.INK) -> Widget:
    return readout(pv, tip, font, colour, Align.LEFT).having(format=Format.STRING, wrap_words=True)


def figure(pv: str, tip: str, font: Font = style.TEXT) -> Widget:
    """A readout to stand in a column with entries."""
    shaded = {"transparent": False, "background_color": style.UNLIT}
    return readout(pv, tip, font, align=Align.CENTRE).having(**shaded)


def entry(pv: str, tip: str) -> Widget:
    lettering = _lettering(style.TEXT, Align.CENTRE)  # at either side, text touches the frame
    return _on_pv("textentry", pv, tip, show_units=False, background_color=style.FIELD, **lettering)


def choice(pv: str, tip: str) -> Widget:
    """One button for each state of an enum. The arrow keys work it: not for what moves a motor."""
    colours = {"background_color": style.BUTTON, "selected_color": style.PRESSED}
    return _on_pv("choice", pv, tip, font=style.SMALL, **colours)


def menu(pv: str, tip: str, items: Sequence[str] | None = None) -> Widget:
    """A drop-down list of `items`, or else of an enum's states. An arrow key writes the next."""
    widget = _on_pv("combo", pv, tip, font=style.TEXT, background_color=style.BUTTON)
    if items is None:
        return widget
    return widget.having(items=[Item("item", item) for item in items], items_from_pv=False)


def button(text: str, pv: str, tip: str, value: object = 1) -> Widget:
    actions = [write(text, "$(pv_name)", value)]
    return live(_on_pv("action_button", pv, tip, actions=actions, **_button_face(text)))


def live(button: Widget, guard: str | None = None) -> Widget:
    """Dead while its PV is disconnected, or the PV `guard` is not 1.

    Phoebus answers an action's failed write with a dialog, which blocks STOP in every window.
    """
    pv = str(button.properties["pv_name"])
    test, pvs = ("pv0 == 1 && pv1 == pv1", [guard, pv]) if guard else ("pv0 == pv0", [pv])
    if isinstance(button.properties["actions"], Item):  # of several, Phoebus ignores the rights
        test += f" && not pvs[{len(pvs) - 1}].isReadonly()"
    return button.having(enabled=False, rules=[_rule("enabled", test, True, pvs)])


def state_button(text: str, pv: str, tip: str, index: int) -> Widget:
    """For one state of an enum. Unlike a `choice`, a row of these is deaf to the arrow keys."""
    chosen = _rule("background_color", f"pv0 == {index}", style.PRESSED, [pv])
    return button(text, pv, tip, text).having(font=style.SMALL).ruled(chosen)


def write(description: str, pv: str, value: object) -> Item:
    content = {"description": description, "pv_name": pv, "value": value}
    return Item("action", content, {"type": "write_pv"})


def stop_button(text: str, pv: str, tip: str) -> Widget:
    """Writes 1 when pressed. This kind opens no dialog if that fails, so it needs no rule."""
    looks = {"font": style.STRONG, "foreground_color": style.ALARM}
    return toggle(text, text, pv, tip, style.PRESSED).having(mode=_PUSH, **looks)


def toggle(off: str, on: str, pv: str, tip: str, colour: Colour) -> Widget:
    """Writes the other of 0 and 1, and has the colour while the PV is 1."""
    states = {"off_label": off, "off_color": style.BUTTON, "on_label": on, "on_color": colour}
    return _on_pv("bool_button", pv, tip, show_led=False, font=style.TEXT, **states)


def jog_button(text: str, pv: str, tip: str) -> Widget:
    """Writes 1 when pressed and 0 when let go."""
    return toggle(text, "Jogging", pv, tip, style.PALE_MOTION).having(mode=_PUSH)


def link(text: str, tip: str, screen: Display | str, macros: Macros | None = None) -> Widget:
    """Opens a window, so that the screen with the button, and its STOP, stay in view."""
    file, opens = (screen, ()) if isinstance(screen, str) else (screen.file, (screen,))
    action: dict[str, object] = {"description": tip, "file": file, "target": "window"}
    actions = [Item("action", action | ({"macros": macros} if macros else {}), _OPEN)]
    properties = {"actions": actions, "tooltip": tip, **_button_face(text)}
    return Widget("action_button", text, properties, opens=opens)


def only_if(widget: Widget, prop: str, pv: str, value: bool = True) -> Widget:
    """The property has this value only while the PV is connected and 1."""
    return widget.having(**{prop: not value}).ruled(_rule(prop, "pv0 == 1", value, [pv]))


def _rule(prop: str, test: str, value: object, pvs: Sequence[str]) -> Item:
    """While one of its PVs is disconnected, Phoebus gives the property its value from the file."""
    case = Item("exp", {"value": value}, {"bool_exp": test})
    attributes = {"name": prop.title(), "prop_id": prop, "out_exp": "false"}
    return Item("rule", [case, *(Item("pv_name", pv) for pv in pvs)], attributes)


def shown_if(widget: Widget, pv: str) -> Widget:
    return only_if(widget, "visible", pv)


def lamp(pv: str, tip: str, colour: Colour, text: str = "", bit: int = -1) -> Widget:
    states = {"off_label": text, "off_color": style.UNLIT, "on_label": text, "on_color": colour}
    return _on_pv("led", pv, tip, bit=bit, **states, **_lamp_face())


def state_lamp(
    name: str, tip: str, alive: str, states: Sequence[tuple[str, str, Colour]], otherwise: str
) -> Widget:
    """Shows the words and colour of the first state whose condition holds.

    Conditions are in Phoebus's formula language. There a disconnected PV is NaN, which a
    comparison hides; so the PV `alive` is tested by itself first, and its NaN is shown as state 0.
    """
    tests = "".join(f"{condition} ? {n} : " for n, (condition, _, _) in enumerate(states, 2))
    faces = [(otherwise, style.UNLIT), *(state[1:] for state in states)]
    return _lamp_of_faces(name, tip, f"='{alive}' * 0 ? 0 : {tests}1", faces)


def word_lamp(pv: str, tip: str, colours: Mapping[str, Colour]) -> Widget:
    """Shows a text PV on the colour of its words."""
    tests = "".join(f"{says(pv, words)} ? {n} : " for n, words in enumerate(colours, 1))
    faces = [(literal(words), colour) for words, colour in colours.items()]
    return _lamp_of_faces(pv, f"{pv}\n{tip}", f"={tests}0", faces)


def says(pv: str, words: str) -> str:
    return f"strEqual('{pv}', {quoted(words)})"


def quoted(text: str) -> str:
    """A text in a formula."""
    return '"' + literal(text).replace('"', '\\"') + '"'


def _lamp_of_faces(
    name: str, tip: str, formula: str, faces: Sequence[tuple[str, Colour]]
) -> Widget:
    """The faces count from 1. Any other value, and none at all, mean that the IOC is away."""
    items = [
        Item("state", {"value": n, "label": text, "color": colour})
        for n, (text, colour) in enumerate(faces, 1)
    ]
    fallback = {"fallback_label": "No IOC", "fallback_color": style.INVALID}
    properties = {"pv_name": formula, "tooltip": tip, "border_alarm_sensitive": False}
    return Widget(
        "multi_state_led", name, {**properties, "states": items, **fallback, **_lamp_face()}
    )


def bar(name: str, formula: str, tip: str, colour: Colour) -> Widget:
    """Filled to a fraction from 0 to 1."""
    scale = {"limits_from_pv": False, "minimum": 0, "maximum": 1}
    looks = {"fill_color": colour, "background_color": style.UNLIT, "border_alarm_sensitive": False}
    return Widget("progressbar", name, {"pv_name": formula, "tooltip": tip, **scale, **looks})


def chart(tip: str, traces: Sequence[tuple[str, str, Colour]]) -> Widget:
    """The last minute of each (name, PV, colour)."""
    axis = {"title": "", "autoscale": True, "color": style.MUTED}
    lines = [
        Item("trace", {"name": name, "y_pv": pv, "trace_type": _STEPS, "color": colour})
        for name, pv, colour in traces
    ]
    properties = {
        "tooltip": tip,
        "foreground_color": style.MUTED,
        "background_color": style.CARD,
        "label_font": style.SMALL,
        "scale_font": style.SMALL,
        "show_toolbar": False,
        "show_legend": True,
        "start": "1 minute",
        "y_axes": [Item("y_axis", axis)],
        "traces": lines,
    }
    return Widget("stripchart", "Plot", properties)


def panel(name: str, children: Sequence[Widget], width: int, height: int) -> Widget:
    properties = {"style": _NO_FRAME, "background_color": style.CARD}
    return Widget("group", name, properties, children, width=width, height=height)


def embed(name: str, screen: Display, macros: Macros) -> Widget:
    properties = {"file": screen.file, "macros": macros}
    return Widget("embedded", name, properties, opens=[screen]).at(
        0, 0, screen.width, screen.height
    )


def tabs(pages: Sequence[Tab]) -> Widget:
    """Tabs down the left side. Only the page in view is loaded, so only its PVs are connected."""
    tab_width = max(style.text_width(name, style.TEXT) for name, _, _ in pages) + 3 * style.GAP
    # JavaFX takes an underscore in a tab's name for the mark of a shortcut key, and drops it.
    items = [
        Item("tab", {"name": name.replace("_", " "), "file": screen.file, "macros": macros})
        for name, screen, macros in pages
    ]
    properties = {
        "tabs": items,
        "tab_width": tab_width,
        "tab_height": style.CONTROL,
        "tab_spacing": style.TIGHT,
        "selected_color": style.CARD,
        "deselected_color": style.LINE,
        "font": style.TEXT,
    }
    frame = 2 * style.GAP  # with any less, scroll bars appear
    width = tab_width + max(screen.width for _, screen, _ in pages) + frame
    height = max(len(pages) * style.PITCH, *(screen.height for _, screen, _ in pages)) + frame
    return Widget(
        "navtabs",
        "Pages",
        properties,
        width=width,
        height=height,
        opens=[page[1] for page in pages],
    )


def _on_pv(kind: str, pv: str, tip: str, **properties: object) -> Widget:
    # All of a record's fields share its alarm: a border on each would drown the screen.
    tooltip = tip if pv.startswith("=") else f"$(pv_name)\n{tip}"
    common = {"pv_name": pv, "tooltip": tooltip, "border_alarm_sensitive": False}
    return Widget(kind, pv, common | properties)


def _lettering(font: Font, align: Align) -> dict[str, object]:
    return {"font": font, "horizontal_alignment": align, "vertical_alignment": _MIDDLE}


def _button_face(text: str) -> dict[str, object]:
    return {"text": text, "font": style.TEXT, "background_color": style.BUTTON}


def _lamp_face() -> dict[str, object]:
    """Flat, so that it is not taken for a button. On a pale colour Phoebus turns the text black."""
    lettering = {"font": style.SMALL, "foreground_color": style.FIELD}
    return {"square": True, "line_color": style.CLEAR, **lettering}
