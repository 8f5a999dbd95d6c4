"""Read a program from a text file, and check all of it against the manual."""

import re
from collections.abc import Sequence
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from drivers.errors import Refused
from drivers.smc30.protocol import MAX_CURRENT_MA, Framing, PowerOn
from drivers.text import TextError, read_text

PROGRAM_BYTES = 7000
MAX_FILE_BYTES = 2**20
MAX_ERRORS = 10
CONFIGURED = "the configured currents"  # the place of the lines that the driver puts in front

# {a,b} stands for a number from a to b.
_REGISTER = r"R{1,510}|R\(R{1,510}\)"
_VARIABLE = rf"(?:{_REGISTER}|[RSTDL])"
_OPERAND = rf"(?:{_VARIABLE}|n|A{{1,6}}|{{0,65535}})"
_CONDITION = r"(?:X|A{1,6}[<>]{0,255})"
_INPUT = r"(?:{1,3}|A{1,6})"

# Each form of command, and the bytes that it takes in the controller.
_FORMS = (
    (r"[gH][+-]|RET", 1),
    (r"[AC]{1,3}|I{1,7}|[rst]{1,6}\.{1,10}|L{0,255}|JS?{0,255}", 2),
    (rf"[UW]{_INPUT}", 2),
    (r"[AC]O{1,31}\.{1,255}|C[RST]{0,12000}|D{1,32000}|N[1-3][1-3]\.\d\d", 3),
    (r"R{1,10000}|RS{10,30000}|RT{1,1000}|S{16,2000}|T{16,15000}", 3),
    (r"[fG](?:\+{0,8388607}|-{0,8388608})|[+-]{1,8388607}|G?[+-]\(R{1,510}\)", 4),
    (rf"JC(?:{{0,7}}|{_INPUT}=[01]|A{{1,6}}[<>]{{0,255}})\.{{0,255}}", 4),
    (r"con={0,1600}(?:\.\d\d?\d?\d?)?", 5),
    (r"DA{1,6}\.{1,32000}-{1,32000}|[+-]A{1,6}\.{1,65000}-{1,65000}", 6),
    (r"G[+-]A{1,6}\.{0,65000}-{0,65000}", 6),
    (rf"NA{_CONDITION}\.{_CONDITION}", 7),
    (rf'PRINT{{1,255}}\.{{0,255}}\.(?:{_OPERAND}|"[^"]*")|{_VARIABLE}={_OPERAND}', 10),
    (rf"{_VARIABLE}=INPUT{{0,255}}\.{{0,255}}", 12),
    (rf"{_VARIABLE}={_OPERAND}[-+*/]{_OPERAND}", 14),
    (rf"IF {_OPERAND}(?:<>|[<>]=?|=){_OPERAND}", 17),
)
_RANGE = re.compile(r"\{(\d+),(\d+)\}")
_CODE = re.compile(r'(?:[^";#]|"[^"]*"?)*')  # a line up to its comment
_LABEL = re.compile(r"\s*:(\w+)")
_JUMP = re.compile(r"(JS?|JC.+\.)(\d+|:\w+)")
_SETTING = re.compile(r"(C[SRT]|R[ST]?|[ST])\d+")
_IMMEDIATE = re.compile(r"[EFKMXZ]|P[OEX]|TP|V.*")


class Line(NamedTuple):
    place: str  # file and line number
    command: str


def left_open(currents: Sequence[str], commands: Sequence[str]) -> list[str]:
    """Return those of `currents` that a program does not set before it does anything else."""
    opening = {command[:2] for command in takewhile(_SETTING.fullmatch, commands)}
    return [current for current in currents if current[:2] not in opening]


def read_program(
    path: Path, framing: Framing, model: str, currents: Sequence[str] = ()
) -> list[Line]:
    """Return the commands to send. Raises `Refused`, with the place and cause of each error.

    A program begins at the power-on currents, so `currents` go in front where they differ.
    """
    try:
        text = read_text(path, MAX_FILE_BYTES)
    except TextError as error:
        raise Refused(str(error)) from None
    lines, labels, errors = _split(path, text)
    if not lines:
        raise Refused(f"{path}: there is no command in it")
    program = [
        Line(CONFIGURED, current)
        for current in left_open(currents, [line.command for line in lines])
        if int(current[2:]) != PowerOn.CURRENT_MA
    ]
    shift, size = len(program), sum(_check_form(line.command) for line in program)
    for place, command in lines:
        try:
            command = _with_line_number(command, labels, len(lines), shift)
            before, size = size, size + _size_of(command, framing, model)
            if before <= PROGRAM_BYTES < size:
                raise ValueError(
                    f"here the program outgrows the controller's {PROGRAM_BYTES} bytes"
                )
        except ValueError as error:
            errors.append(f"{place}: {error}")
        if len(errors) > MAX_ERRORS:
            errors[MAX_ERRORS:] = ["and more"]
            break
        program.append(Line(place, command))
    if errors:
        raise Refused("; ".join(errors))
    return program


def _split(path: Path, text: str) -> tuple[list[Line], dict[str, int], list[str]]:
    """Return the commands, the place of each label among them, and the errors so far."""
    lines: list[Line] = []
    labels: dict[str, int] = {}
    errors = []
    for number, line in enumerate(text.split("\n"), start=1):
        code = next(_CODE.finditer(line))[0]
        if label := _LABEL.match(code):
            if label[1] in labels:
                errors.append(f"{path}:{number}: the label {label[1]} is used twice")
            labels[label[1]] = len(lines)
            code = code[label.end() :]
        head, quote, quoted = code.partition('"')
        if re.search(r"\d\s+\d", head):
            errors.append(f"{path}:{number}: there is a space between digits in {_shown(code)}")
        command = re.sub("^IF", "IF ", "".join(head.split())) + quote + quoted.rstrip()
        # A file that was made for a terminal begins with PO and ends with PX.
        if command and (lines or command != "PO"):
            lines.append(Line(f"{path}:{number}", command))
    if lines and lines[-1].command == "PX":
        lines.pop()
    return lines, labels, errors


def _with_line_number(command: str, labels: dict[str, int], length: int, shift: int) -> str:
    jump = _JUMP.fullmatch(command)
    if not jump or len(jump[2]) > 64:
        return command
    line = labels.get(jump[2][1:]) if jump[2].startswith(":") else int(jump[2])
    if line is None:
        raise ValueError(f"there is no label {jump[2][1:]}")
    if line >= length:
        raise ValueError(f"{command} jumps past the last command, which is number {length - 1}")
    return f"{jump[1]}{line + shift}"


def _size_of(command: str, framing: Framing, model: str) -> int:
    if not (command.isascii() and command.isprintable()):
        raise ValueError(f"{_shown(command)} has a character that the controller does not know")
    if _IMMEDIATE.fullmatch(command):
        raise ValueError(f"{_shown(command)} cannot be part of a program")
    size = _check_form(command)
    if re.match("C[RST]", command) and int(command[2:]) > MAX_CURRENT_MA[model]:
        raise ValueError(f"{command} is above the {MAX_CURRENT_MA[model]} mA of model {model}")
    if framing.ends_early(command):
        spelt = framing.spell(command)
        try:
            _check_form("" if spelt == command else spelt)
        except ValueError:
            raise ValueError(
                f"the checksum of {command} is CR, and it has no room for a leading zero; "
                "change a number in it"
            ) from None
    return size


def _check_form(command: str) -> int:
    for form, size in _FORMS:
        pattern, ranges = _compiled(form)
        if match := pattern.fullmatch(command):
            for digits, (low, high) in zip(match.groups(), ranges, strict=True):
                if digits and (len(digits) > len(high) or not int(low) <= int(digits) <= int(high)):
                    raise ValueError(f"in {_shown(command)}, {digits[:20]} is not in {low}..{high}")
            return size
    hint = ""
    if "," in command:
        hint = "; the controller takes no commas"
    elif command[:1].islower():
        hint = "; capitals and small letters are different commands"
    raise ValueError(f"{_shown(command)} is not a command{hint}")


@cache
def _compiled(form: str) -> tuple[re.Pattern[str], list[tuple[str, str]]]:
    return re.compile(_RANGE.sub(r"(\\d+)", form)), _RANGE.findall(form)


def _shown(text: str) -> str:
    return repr(text.strip()[:40])
