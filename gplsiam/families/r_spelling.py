"""Read a family that is written as a call, as in R: `Gamma(link = "log")`, `nb(theta=2)`."""

import ast
import re
from typing import Any, NamedTuple

from gplsiam.errors import GPLSIAMError

_CALL = re.compile(r"\s*(?:\w+::)?([\w.]+)\s*\((.*)\)\s*", re.DOTALL)
# Where R's default is not ours. Only R's own spelling of the name asks for it.
_R_LINKS = {"Gamma": "inverse", "inverse.gaussian": "inverse_squared"}
_SETTINGS = ("a", "b", "eps", "R", "K", "ties")  # of tw(), betar(), ocat(), multinom() and cox()
_POWERS = {0: "log", 0.5: "sqrt", 1: "identity"}
_NEAREST = {
    "quasi": "'quasipoisson', 'quasibinomial' or 'tweedie'",
    "twlss": "'tweedie' with dispersion=",
}
# mgcv's bounds on scales and shapes, and its links. Spelt out as these, they ask for nothing.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "scat": {"min_df": 3},
    "gaulss": {"b": 0.01, "link": ("identity", "logb")},
    "gammals": {"b": -7, "link": ("identity", "log")},
    "shash": {"b": 0.01, "phi": 0.001, "link": ("identity", "logeb", "identity", "identity")},
    "gevlss": {"link": ("identity", "identity", "logit")},
    "ziplss": {"link": ("identity", "identity")},
    "ocat": {"link": "identity"},
}


class Spelt(NamedTuple):
    """A family's name, its link, and a parameter's `keyword` and `value`, and other settings."""

    name: str
    link: Any = None
    keyword: str | None = None
    value: float | None = None
    settings: tuple[tuple[str, Any], ...] = ()


def read_family(text: str) -> Spelt:
    """Take a name or a call apart."""
    match = _CALL.fullmatch(text)
    name = match[1] if match else text
    if nearest := _NEAREST.get(name.lower()):
        raise GPLSIAMError(f"The family {name} is not offered. The nearest is {nearest}.")
    if name == "ziP":
        raise GPLSIAMError(
            "mgcv's ziP(), whose zeros follow the predictor of the counts, is not offered. Use "
            "'ziplss', 'hurdle' or 'zip', with a second formula for the zeros."
        )
    if not match:
        return read_family(f"{name}()") if name == "cox.ph" else Spelt(name)
    spelt = Spelt(name, _R_LINKS.get(name))
    for keyword, value in _arguments(text, match[2]):
        if keyword in (defaults := _DEFAULTS.get(name, {})):
            if value == defaults[keyword]:
                continue
            if keyword != "link" or isinstance(value, tuple):
                shown = keyword.replace("_", ".")
                raise GPLSIAMError(f"{name}() takes {shown}= only as {defaults[keyword]!r}.")
        if keyword == "link" or (keyword is None and isinstance(value, str)):
            spelt = spelt._replace(link=value)
        elif keyword in _SETTINGS and isinstance(value, str if keyword == "ties" else float):
            spelt = spelt._replace(settings=(*spelt.settings, (str(keyword), value)))
        elif value is not None:
            if not isinstance(value, float) or spelt.value is not None:
                raise GPLSIAMError(f"Cannot read the family {text!r}: it takes one number.")
            spelt = spelt._replace(keyword=keyword and keyword.lower(), value=float(value))
    if name == "tw" and spelt.keyword == "theta":
        spelt = spelt._replace(keyword="p")
    if name == "cox.ph":
        spelt = spelt._replace(link=None, settings=(("ties", "breslow"), *spelt.settings))
    if spelt.keyword in ("q", "qu"):
        spelt = spelt._replace(keyword="tau")
    return spelt


def _arguments(text: str, inside: str) -> list[tuple[str | None, Any]]:
    try:
        call: Any = ast.parse(f"f({inside.replace('min.df', 'min_df')})", mode="eval").body
        pairs = [*((None, node) for node in call.args), *((k.arg, k.value) for k in call.keywords)]
        return [(keyword, _value(node)) for keyword, node in pairs]
    except (SyntaxError, ValueError, AttributeError, LookupError, TypeError):
        raise GPLSIAMError(
            f"Cannot read the family {text!r}. Write it as in 'Gamma(link=\"log\")' or 'nb(2)'."
        ) from None


def _value(node: Any) -> Any:
    if isinstance(node, ast.Name):
        return None if node.id == "NULL" else node.id
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "power":
        return _POWERS[ast.literal_eval(node.args[0])]
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "list":
        return tuple(map(_value, node.args))
    value = ast.literal_eval(node)
    return value if isinstance(value, str) else float(value)
