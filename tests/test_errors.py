"""The levels of warnings."""

import ast
import re
from dataclasses import asdict
from pathlib import Path

import mcident
from mcident.errors import LEVELS, Notice, further_warnings


def _literals(expression):
    """The strings that an expression can be, if it is a literal or a choice between literals."""
    if isinstance(expression, ast.IfExp):
        return _literals(expression.body) | _literals(expression.orelse)
    return {expression.value} if isinstance(expression, ast.Constant) else set()


def _codes_in(source):
    """The first argument of each `Notice(...)`, and each value given to a variable used as one."""
    nodes = list(ast.walk(ast.parse(source)))
    calls = [n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) == "Notice"]
    codes = [call.args[0] for call in calls if call.args]
    codes += [k.value for call in calls for k in call.keywords if k.arg == "code"]
    names = {code.id for code in codes if isinstance(code, ast.Name)}
    codes += [
        n.value for n in nodes if isinstance(n, ast.Assign) and ast.unparse(n.targets[0]) in names
    ]
    return set().union(*map(_literals, codes))


def test_every_code_that_the_package_raises_has_a_level():
    files = Path(mcident.__file__).parent.rglob("*.py")
    sources = (file.read_text(encoding="utf-8") for file in files)
    raised = set().union(*(_codes_in(source) for source in sources if "Notice(" in source))
    assert {"model-mismatch", "floor", "not-identifiable"} <= raised
    assert raised - set(LEVELS) == set(), "give these codes a level in mcident/errors.py"


def test_the_level_follows_from_the_code_unless_it_is_given():
    assert Notice("model-mismatch", "").level == "alarm"
    assert Notice("viscosity-assumed", "").level == "note"
    assert Notice("a-code-of-the-user", "").level == "alarm"
    assert Notice("second-solution", "", "note").level == "note"


def test_a_stored_notice_keeps_its_level():
    notice = Notice("second-solution", "", "note")
    assert Notice(**asdict(notice)).level == "note"


def test_further_warnings_name_their_origin_and_repeat_nothing():
    read, tail = Notice("spikes", "one"), Notice("cut-short", "two", "note")
    found = further_warnings([read], [read, tail], "the test")
    assert found == (Notice("cut-short", "in the test: two", "note"),)


def test_the_manual_lists_every_code_under_its_level():
    page = (Path(__file__).parent.parent / "docs/warnings.md").read_text("utf-8")
    _, alarms, notes = page.split("\n## ")
    listed = [
        (code, level)
        for level, section in (("alarm", alarms), ("note", notes))
        for code in re.findall(r"^\| `([a-z-]+)`", section, re.MULTILINE)
    ]
    assert sorted(listed) == sorted(LEVELS.items())
