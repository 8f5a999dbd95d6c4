"""The grammars of databases and of substitutions files.

Both accept what the tools of EPICS base accept, and a little more where the meaning is plain.
"""

import re
from collections.abc import Callable
from functools import cache

from lark import Lark, ParseTree, UnexpectedCharacters, UnexpectedInput, UnexpectedToken

from ioc.config.files import report_faults
from ioc.config.macros import MARK, unmarked
from ioc.config.problems import Place, Report, excerpt, syntax_hint
from ioc.config.written import DOUBLE_QUOTED, ITEM, ITEM_HEAD, SINGLE_QUOTED, WORD

_QUOTED = f"{DOUBLE_QUOTED}|{SINGLE_QUOTED}"

# A run of plain fields is one token. They are most of any database, and most belong to records
# that are skipped, so this makes loading several times quicker.
DATABASE = rf"""
    start: (record | alias | breaktable)*
    record: RECORD "(" WORD "," WORD ")" ("{{" _item* "}}")?
    _item: ITEMS | json_item | own_alias | BAD_ITEM
    json_item: JSON_HEAD _json CLOSE
    own_alias: "alias" "(" WORD ")"
    alias: "alias" "(" WORD "," WORD ")"
    breaktable: BREAKTABLE "(" _ATOM ")" "{{" (_ATOM | ",")* END
    _json: "{{" (_json | _ATOM | ",")* "}}" | "[" (_json | _ATOM | ",")* "]"

    RECORD: /g?record/
    BREAKTABLE: "breaktable"
    CLOSE: ")"
    END: "}}"
    WORD: /{WORD}/
    ITEMS.3: /(?:{ITEM.pattern}\s*){{1,500}}/
    JSON_HEAD.2: /{ITEM_HEAD.pattern}(?=\s*[\[{{])/
    BAD_ITEM.-1: /(?!g?record\b)[A-Za-z](?:{DOUBLE_QUOTED}|"[^\n}}]*|[^\n}}])*/
    _ATOM: /{_QUOTED}|[^\s"'(){{}}\[\],]+/
    %ignore /\s+/
"""

_REFERENCE = r"\$\((?:[^()\n]|\([^()\n]*\))*\)|\$\{(?:[^{}\n]|\{[^{}\n]*\})*\}"
_BARE = rf"""(?!#)(?:{_REFERENCE}|\$(?![({{])|[^\s"{{}},$])+"""
_VALUE = f"{_QUOTED}|{_BARE}"
_NAME = r"""[^\s"'{},=#]+"""
# In `A= B=1` the value of A is empty, and in `A=B=1` it is not.
DEFINITION = re.compile(rf"({_NAME})[ \t]*=(?:(?:[ \t]+(?!{_NAME}[ \t]*=))?({_VALUE}))?")

SUBSTITUTIONS = rf"""
    start: (globals | file)*
    // As for msi, the next `file` may begin before this one has been closed.
    file: template (template | globals | pattern | row | _LABEL row)* "}}"
    template: "file" VALUE "{{"
    globals: "global" "{{" DEFINITION* "}}"
    pattern: "pattern" "{{" VALUE* "}}"
    row: OPEN (DEFINITION | VALUE)* "}}"

    OPEN: "{{"
    DEFINITION.2: /{DEFINITION.pattern}/
    VALUE: /{_VALUE}/
    _LABEL.-1: /[\w.:-]+(?=\s*\{{)/  // an old form, which EPICS ignores
    %ignore /(?:[\s,]|#.*)+/
"""

_TERMINALS = {
    "RECORD": "record",
    "WORD": "a name",
    "VALUE": "a value",
    "DEFINITION": "NAME=VALUE",
    "ITEMS": "field",
}


@cache
def _parser(grammar: str) -> Lark:
    return Lark(grammar, parser="lalr")


def parse(
    grammar: str, text: str, place_of: Callable[[int], Place], report: Report
) -> ParseTree | None:
    """Return the tree, or report the syntax error. `place_of` is given a line of `text`."""
    parser = _parser(grammar)
    try:
        return parser.parse(text)
    except UnexpectedInput as error:
        lines = text.split("\n")
        expected = _expected(parser, error)
        if isinstance(error, UnexpectedToken) and error.token.type == "$END":
            last = place_of(text.rstrip().count("\n") + 1)
            report.error(last, "", f"the file ends too soon: expected {expected}")
            return None
        line, place = lines[error.line - 1], place_of(error.line)
        rest = line[error.column - 1 :]
        if not (rest.startswith(MARK) and report_faults(rest, place, report)):
            cause = f"expected {expected} at {excerpt(unmarked(rest))}"
            report.error(place, "", cause + hint(line))
        return None


def hint(line: str) -> str:
    if re.sub(r"\\.", "", line).count('"') % 2:
        return "; a quote is not closed"
    # The comma of @asyn(port1,0) is no decimal mark.
    return syntax_hint(re.sub(f"{DOUBLE_QUOTED}?", "", line))


def _expected(parser: Lark, error: UnexpectedInput) -> str:
    assert isinstance(error, UnexpectedToken | UnexpectedCharacters)
    names = error.interactive_parser.accepts() - {"$END"}  # type: ignore[no-untyped-call]
    patterns = {name: parser.get_terminal(name).pattern for name in names}
    words = {_TERMINALS[name] for name in names if name in _TERMINALS}
    words |= {
        it.value if it.value.isalpha() else f"'{it.value}'"
        for it in patterns.values()
        if it.type == "str"
    }
    return " or ".join(sorted(words))
