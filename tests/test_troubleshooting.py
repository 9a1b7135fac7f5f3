"""The page on troubleshooting lists every warning that the library gives, and no other."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = [path for folder in ("gps_torch", "distributions") for path in (ROOT / folder).rglob("*.py")]
PAGE = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
QUOTES = re.findall(r'^\| "([^"]+)"', PAGE, re.MULTILINE)

# These files pass on a message that is written elsewhere. Each entry gives the file that has its text.
PASSED_ON = {
    "fitting/__init__.py": ["fitting/hyperparameters.py"],
    "models/core/base.py": ["models/calibration/design.py"],
    "models/core/frozen.py": ["models/calibration/design.py"],
    "models/macg/posterior.py": ["models/macg/weighted_covariance.py"],
    "rom/greedy_training.py": ["rom/greedy_training.py"],
    "rom/parametric.py": ["rom/parametric.py"],
}


def parsed(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def words(node):
    """The literal text in a piece of code."""
    parts = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
    return "\n".join(part for part in parts if isinstance(part, str))


def messages():
    """The text of each call that warns, by the place of that call."""
    found = {}
    for path in FILES:
        if "warn(" not in path.read_text(encoding="utf-8"):
            continue
        name, calls = path.relative_to(ROOT).as_posix().removeprefix("gps_torch/"), ast.walk(parsed(path))
        sources = list(PASSED_ON.get(name, []))
        for call in calls:
            if isinstance(call, ast.Call) and call.args and ast.unparse(call.func).endswith("warn"):
                text = words(call.args[0])
                if not text and sources:
                    text = words(parsed(ROOT / "gps_torch" / sources.pop()))
                found[f"{name}:{call.lineno}"] = text
    return found


def test_each_warning_is_listed():
    assert [place for place, text in messages().items() if not any(quote in text for quote in QUOTES)] == []


def test_each_listed_warning_exists():
    texts = "\n".join(messages().values())
    assert QUOTES
    assert [quote for quote in QUOTES if quote not in texts] == []
