"""The page of the rules: whether each holds, where its motors are, and its override."""

from ioc.config.instrument_model import RuleConfig
from ioc.motor.fields import Severity
from ioc.screens import locks, names, parts, style, widgets
from ioc.screens.bob import Display, Widget, literal
from ioc.screens.kit import Kit
from ioc.screens.layout import CARD_TOP, across, bottom, card, down
from ioc.screens.paging import scrolled
from ioc.screens.style import GAP, PITCH, TIGHT

_WIDTH = 976
_BUTTON = 88


def rules(kit: Kit) -> Display:
    beamline = kit.beamline
    title = f"{beamline.prefix} Rules".strip()
    cards = [_rule(kit, rule) for rule in beamline.rules]
    banner = parts.ioc_banner(title, beamline.prefix, _WIDTH, [])
    body = down(0, 0, [locks.bar("which rules are in force", _WIDTH), *cards])
    return scrolled("rules.bob", title, banner, body)


def _rule(kit: Kit, rule: RuleConfig) -> Widget:
    stem, inner = names.stem(kit.beamline, rule.name), _WIDTH - 2 * GAP
    holds, override = f"{stem}:Holds", f"{stem}:Override"
    states = [
        (f"'{override}'", "Overridden", style.ALARM),
        (f"highestSeverity('{holds}') == {Severity.INVALID}", "Unknown", style.INVALID),
        (f"!'{holds}'", "Broken", style.ALARM),
    ]
    lamp = widgets.state_lamp("Rule", f"{holds}\n{override}", holds, states, "Holds")
    text = literal(rule.condition.text)
    condition = widgets.label(text, style.STRONG).having(tooltip=text[:200])
    lift = widgets.button("Override", override, "Let its motors move whatever the rule says")
    cells = [
        (lamp, parts.LAMP_WIDTH),
        (None, 0),
        (condition, inner - parts.LAMP_WIDTH - 2 * _BUTTON - 4 * TIGHT),
        (locks.locked(lift), _BUTTON),
        (widgets.button("Enforce", override, "Put the rule in force again", 0), _BUTTON),
    ]
    content, left = across(GAP, CARD_TOP, cells), GAP + parts.LAMP_WIDTH + GAP
    purpose = widgets.label(literal(rule.message), colour=style.MUTED)
    content += across(left, CARD_TOP + PITCH, [(purpose, _WIDTH - left - GAP)], 20)
    for term, motor in zip(rule.condition.names, rule.motors, strict=True):
        y = bottom(content)
        name = widgets.label(term, style.STRONG).at(GAP, y + 12, parts.LAMP_WIDTH, 24)
        content += [name, kit.line(motor).at(left - GAP, y)]
    message = widgets.long_text(f"{stem}:Message", "Why it does not hold", colour=style.ALARM)
    content += across(left, bottom(content), [(message, _WIDTH - left - GAP)], 32)
    return card(rule.name, content, _WIDTH)
