"""One axis's everyday controls."""

from ioc.motor.fields import FIELDS, Msta
from ioc.screens import locks, parts, style, widgets
from ioc.screens.bob import Display, Widget
from ioc.screens.layout import (
    CARD_TOP,
    Line,
    across,
    bottom,
    card,
    down,
    form,
    screen,
    unit_label,
)
from ioc.screens.parts import AXIS, field
from ioc.screens.setup import CARD, FORM, entry_line, motor_setup
from ioc.screens.style import GAP, PITCH, TIGHT
from ioc.screens.widgets import Align

# The macros that name the page of what drives the axis, and the button that opens it.
PAGE, PAGE_NAME = "PAGE", "PAGE_NAME"

_HALF = (FORM.width - TIGHT) // 2
_WIDE = 2 * CARD + GAP
_WIDTH = 2 * _WIDE + GAP

_STATUS_BITS = (
    (Msta.MOVING, "Moving", style.MOTION),
    (Msta.DONE, "Done", style.MUTED),
    (Msta.DIRECTION, "Counting up", style.MUTED),
    (Msta.HOMED, "Homed", style.MUTED),
    (Msta.HOMELS, "Home switch", style.MUTED),
    (Msta.HOME, "Encoder home", style.MUTED),
    (Msta.PRESENT, "Has encoder", style.MUTED),
    (Msta.PLUS_LS, "Plus switch", style.ALARM),
    (Msta.MINUS_LS, "Minus switch", style.ALARM),
    (Msta.SLIP_STALL, "Stalled", style.ALARM),
    (Msta.PROBLEM, "Problem", style.ALARM),
    (Msta.COMM_ERR, "Link down", style.ALARM),
    (Msta.POSITION, "Holding", style.MUTED),
    (Msta.GAIN_SUPPORT, "Power control", style.MUTED),
)


def motor_detail() -> Display:
    banner = parts.axis_banner(_WIDTH).at(GAP, GAP)
    top = banner.bottom + GAP
    middle = down(_WIDE + 2 * GAP, top, [_move(), _home(), _further()])
    right = down(middle[0].right + GAP, top, [_speeds(), _encoder()])
    status = _status().at(middle[0].x, bottom([*middle, *right]) + GAP)
    position = _position()
    left = down(GAP, top, [position, _plot(status.bottom - top - position.height - GAP)])
    return screen("motor_detail.bob", AXIS, [banner, *left, *middle, *right, status])


def _position() -> Widget:
    def entries(names: str, tip: str) -> list[Widget]:
        return [widgets.entry(field(name), tip) for name in names.split()]

    def limits(names: str, tip: str) -> list[Widget]:
        return [widgets.figure(field(name), f"{tip}; Setup changes it") for name in names.split()]

    systems = ("User", "Dial", "Raw steps")
    table = {
        "High limit": limits("HLM DHLM RHLM", "High soft limit"),
        "Readback": [
            widgets.figure(field(name), "Where the axis is", style.STRONG)
            for name in ("RBV", "DRBV", "RRBV")
        ],
        "Target": entries("VAL DVAL RVAL", "The target: type a position and press Enter"),
        "Low limit": limits("LLM DLLM RLLM", "Low soft limit"),
    }
    inner = _WIDE - 2 * GAP
    left = GAP + FORM.caption + TIGHT
    column = (inner - FORM.caption) // len(systems) - TIGHT
    heads = [widgets.label(text, style.SMALL, style.MUTED, Align.CENTRE) for text in systems]
    content = across(left, CARD_TOP - TIGHT, [(head, column) for head in heads], 16)
    y = CARD_TOP + 2 * GAP
    for caption, cells in table.items():
        line = [(widgets.label(caption), FORM.caption), *((cell, column) for cell in cells)]
        content += across(GAP, y, line)
        y += PITCH
    y += TIGHT
    length = inner - 2 * (parts.LAMP_WIDTH + TIGHT)
    low, high = parts.switch("LLS", "Low switch"), parts.switch("HLS", "High switch")
    content += across(GAP, y, [(low, parts.LAMP_WIDTH), (None, length), (high, parts.LAMP_WIDTH)])
    x = GAP + parts.LAMP_WIDTH + TIGHT
    content += [
        parts.travel("RBV", "readback", style.MUTED).at(x, y, length, 14),
        parts.travel("VAL", "target", style.PRESSED).at(x, y + 16, length, 8),
    ]
    return card("Position", content, _WIDE)


def _plot(height: int) -> Widget:
    def rounded(name: str) -> str:
        """Or the scale would spread a difference in the sixteenth digit over the whole plot."""
        return f"=floor('{field(name)}' * 1e9 + 0.5) / 1e9"  # round() makes 0 of no value

    traces = [("Target", rounded("VAL"), style.MUTED), ("Readback", rounded("RBV"), style.MOTION)]
    chart = widgets.chart("VAL and RBV in the last minute", traces)
    return card(
        "Last minute", [chart.at(GAP, CARD_TOP, _WIDE - 2 * GAP, height - CARD_TOP - GAP)], _WIDE
    )


def _status() -> Widget:
    content, per_line, width = [], 5, (_WIDE - 2 * GAP) // 5
    for n, (flag, text, colour) in enumerate(_STATUS_BITS):
        x, y = GAP + n % per_line * width, CARD_TOP + n // per_line * 20
        bit = flag.bit_length() - 1
        lamp = widgets.lamp(field("MSTA"), f"Bit {bit}, {flag.name}", colour, bit=bit)
        caption = widgets.label(text, style.SMALL)
        content += [lamp.at(x, y + 2, 12, 12), caption.at(x + 16, y, width - 20, 16)]
    return card("Status", content, _WIDE)


def _move() -> Widget:
    def jog(sign: str, name: str, way: str) -> Widget:
        tip = f"Move {way} until the button is let go"
        return widgets.jog_button(f"Hold to jog {sign}", field(name), tip)

    nudge, step = 64, FORM.width - 2 * (64 + TIGHT)
    tip = "Stop bars motion. Pause holds it. Move allows one move, and Go all"
    modes = [
        (widgets.state_button(text, field("SPMG"), tip, n), (_HALF - TIGHT) // 2)
        for n, text in enumerate(FIELDS["SPMG"].choices)
    ]
    tip, half = "Disable stops the axis and bars puts", (FORM.control + FORM.unit) // 2
    commands = [
        (widgets.label("Commands"), FORM.caption),
        (widgets.state_button("Disable", f"{AXIS}_able", tip, 1), half),
        (widgets.state_button("Enable", f"{AXIS}_able", tip, 0), half),
    ]
    by = widgets.entry(field("RLV"), "A move relative to the target")
    lines = [
        list(zip(parts.tweak(), (nudge, step, nudge), strict=True)),
        [
            (jog("\N{MINUS SIGN}", "JOGR", "down"), _HALF),
            (jog("+", "JOGF", "up"), _HALF),
        ],
        [(widgets.label("Move by"), FORM.caption), (by, FORM.control), (parts.units(), FORM.unit)],
        modes,
        commands,
    ]
    content = [w for n, line in enumerate(lines) for w in across(GAP, CARD_TOP + n * PITCH, line)]
    leave = widgets.button("Leave Set mode", field("SUSE"), "A new target moves the axis again")
    rest = [
        Line("", widgets.button("Target = readback", field("SYNC"), "Nothing moves")),
        Line("", widgets.shown_if(leave.having(background_color=style.WARNING), field("SET"))),
    ]
    content += form(rest, FORM, y=CARD_TOP + len(lines) * PITCH)
    return card("Move", content, CARD)


def _home() -> Widget:
    def home(name: str, way: str) -> Widget:
        tip = f"Search for home in the {way} direction, and define the position there"
        return locks.armed(widgets.button(f"Home {way}", field(name), tip))

    arm = locks.arm("Arm homing", "Homing may run to a limit switch, and redefines the position")
    buttons = [(home("HOMR", "reverse"), _HALF), (home("HOMF", "forward"), _HALF)]
    content = [*form([Line("", arm)], FORM), *across(GAP, CARD_TOP + PITCH, buttons)]
    return card("Home", content, CARD)


def _further() -> Widget:
    links = [
        widgets.link("Setup", "Calibration, limits, scale, backlash and power", motor_setup()),
        widgets.link(
            f"$({PAGE_NAME}=Overview)", "Open what drives this axis", f"$({PAGE}=overview.bob)"
        ),
    ]
    content = across(GAP, GAP, [(link, _HALF) for link in links])
    return widgets.panel("Links", content, CARD, bottom(content) + GAP)


def _speeds() -> Widget:
    speed = parts.units("/s")
    actual = widgets.figure(f"{AXIS}:ActualVelocity", "The speed as the controller can run it")
    lines = [
        entry_line("Speed", "VELO", "The speed of a move", speed),
        Line("Actual speed", actual, speed),
        entry_line("Ramp time", "ACCL", "The time to reach speed", unit_label("s")),
        entry_line("Jog speed", "JVEL", "The speed of a jog", speed),
    ]
    return card("Speeds", form(lines, FORM), CARD)


def _encoder() -> Widget:
    def figure(caption: str, name: str, tip: str, unit: Widget) -> Line:
        return Line(caption, widgets.figure(field(name), tip), unit)

    steps, blank, error = unit_label("steps"), unit_label(""), f"{AXIS}-FollowingError"
    # NaN equals nothing, and bitAND does not work on MSTA.
    lag = f"""='{error}' == '{error}' ? '{error}' : "none\""""
    status = f"'{field('MSTA')}'"
    has_encoder = f"floor({status} / {Msta.PRESENT}) - 2 * floor({status} / {2 * Msta.PRESENT})"
    reading = f"""={has_encoder} ? '{field("REP")}' : "none\""""
    missed = widgets.lamp(field("MISS"), "Lit if the retries ran out", style.WARNING)
    lines = [
        figure("Counter", "RMP", "The controller's own count", steps),
        Line(
            "Encoder", widgets.figure(reading, f"{field('REP')}\nThe controller's encoder"), steps
        ),
        figure("Outside encoder", "URIP", "Whether the readback comes from the PV in RDBL", blank),
        Line("Following error", widgets.figure(lag, f"{error}\nHow far the stage lags"), steps),
        figure("Still to go", "DIFF", "The dial target less the dial readback", parts.units()),
        figure("Retries made", "RCNT", "In the last move", missed.having(on_label="Missed")),
    ]
    return card("Readback", form(lines, FORM), CARD)
