"""The [rules.NAME] tables."""

from ioc.config.access import ASG
from ioc.config.geometries import named_motors
from ioc.config.instrument_model import RuleConfig
from ioc.config.motor_names import MotorNames, text_key
from ioc.config.toml_table import Table
from ioc.instruments.arithmetic import FormulaError
from ioc.instruments.conditions import Condition

_REQUIRE = text_key("require", 'a condition, such as "a - b >= 20"', required=True, length=10**6)
_MESSAGE = text_key("message", "What a refusal says", length=200)


def read_rules(top: Table, names: MotorNames) -> tuple[RuleConfig, ...]:
    return tuple(rule for table in top.named_tables("rules") if (rule := _read(table, names)))


def _read(table: Table, names: MotorNames) -> RuleConfig | None:
    table.refuse_unknown(("motors", _REQUIRE.name, _MESSAGE.name, ASG.name))
    if not table.name:
        table.refuse("a rule needs a name")
    mentions, text, message = named_motors(table), table.get(_REQUIRE), table.get(_MESSAGE)
    if mentions is None:
        return None
    motors = names.resolve_all(list(mentions.values()))
    if not isinstance(text, str):
        return None
    try:
        condition = Condition(text, list(mentions))
    except FormulaError as error:
        table.error("require", str(error))
        return None
    for name, each in mentions.items():
        if name not in condition.used:
            table.report.error(each.place, each.key, f"the condition does not use {name}")
    if motors is None:
        return None
    if all(motor.remote for motor in motors):
        text = f"[{table.key()}] has no motor of this IOC, which cannot hold back other clients"
        table.report.notice(table.place(), text)
    words = str(message or f"{condition.text} must hold")
    return RuleConfig(table.name, condition, motors, words, table.text(ASG))
