"""Take the document of an older format to the next one. No class of the package is used here."""

from collections.abc import Callable
from typing import Any

Document = dict[str, Any]

# Format 1 named each record after a class of version 0.1.0.
_KINDS_OF_1 = {
    "Record": "fit",
    "Statistics": "statistics",
    "Likelihood": "likelihood",
    "Response": "response",
    "Estimate": "estimate",
    "Link": "link",
    "Encoder": "encoding",
    "Reader": "expressions",
    "Variable": "variable",
    "MemorySource": "rows",
    "Frame": "columns",
    "LinearTerm": "linear",
    "Block": "block",
    "Coding": "coding",
    "Group": "group",
    "Basis": "bsplines",
    "Axis": "axis",
    "SplineTerm": "smooth:s",
    "RandomEffect": "smooth:s:re",
    "IndexTerm": "smooth:si",
    "TensorTerm": "smooth:te",
    "PaperIndex": "paper_index",
    "Gaussian": "family:gaussian",
    "Binomial": "family:binomial",
    "Poisson": "family:poisson",
    "Gamma": "family:gamma",
    "InverseGaussian": "family:inverse_gaussian",
    "QuasiPoisson": "family:quasipoisson",
    "QuasiBinomial": "family:quasibinomial",
    "NegativeBinomial": "family:negative_binomial",
    "Tweedie": "family:tweedie",
    "Beta": "family:beta",
}


def _from_1(document: Document) -> Document:
    _, fit, statistics, rows = _node_from_1(document["model"])
    return {"fit": fit, "statistics": statistics, "rows": rows}


def _node_from_1(node: Any) -> Any:
    match node:
        case ["object", name, fields]:
            own = {field: _node_from_1(value) for field, value in fields.items()}
            return {"kind": _KINDS_OF_1[name]} | (_reader_from_1(own) if name == "Reader" else own)
        case ["dict", *pairs]:
            return ["dict", *([_node_from_1(key), _node_from_1(value)] for key, value in pairs)]
        case ["objects", shape, *items]:
            return ["objects", shape, *map(_node_from_1, items)]
        case ["index", ["tuple", *parts]]:
            return _index_from_1([_node_from_1(part) for part in parts])
        case ["series", values, index]:
            return ["Series", _node_from_1(values), _node_from_1(index), None]
        case [kind, *parts]:
            return [kind, *map(_node_from_1, parts)]
    return node


def _reader_from_1(fields: Document) -> Document:
    """Gather what was held about each expression into one record, in the dialect of format 1."""
    states = dict(fields["states"][1:])
    readings = [
        [
            source,
            {
                "kind": "expression",
                "source": source,
                "columns": columns,
                "state": states.get(source, ["dict"]),
                "portable": source not in fields["unportable"][1:],
                "dialect": 1,
            },
        ]
        for source, columns in fields["columns"][1:]
    ]
    return {"readings": ["dict", *readings], "scope": fields["scope"], "kinds": fields["kinds"]}


def _index_from_1(parts: list[Any]) -> list[Any]:
    match parts:
        case ["multi", names, levels, codes]:
            return ["MultiIndex", levels, codes, names]
        case ["range", name, start, stop, step]:
            return ["RangeIndex", start, stop, step, name]
        case ["categorical", name, codes, categories, ordered]:
            return ["Index", ["Categorical", codes, categories, ordered], name, None]
        case ["interval", name, left, right, closed]:
            return ["Index", ["intervals", left, right, closed], name, None]
        case ["period", name, ordinals, frequency]:
            return ["Index", ["periods", ordinals, frequency], name, None]
        case ["dates", name, values, zone, frequency]:
            # Format 1 wrote a dateutil zone as its repr, which holds the path of its file.
            if zone and zone.startswith("tzfile("):
                zone = "dateutil/" + zone.split("'")[1].rpartition("zoneinfo/")[2]
            return ["Index", ["zoned", values, zone] if zone else values, name, frequency]
    _, name, values, dtype = parts
    return ["Index", ["typed", values, dtype], name, None]


# Format 2 held these fields of an index in its term.
_OF_INDEX = ("mean", "whitening", "sd", "structure", "cuts", "runs")


def _from_2(node: Any) -> Any:
    if isinstance(node, list):
        return [_from_2(part) for part in node]
    if not isinstance(node, dict):
        return node
    node = {field: _from_2(value) for field, value in node.items()}
    if "whitening" in node:
        own = {field: node.pop(field) for field in _OF_INDEX if field in node}
        node["index"] = {"kind": "index", "covariates": node["variables"]} | own
    if node.get("kind") == "fit" and node.get("rho"):
        # The correlation was held by the rows, and that of the squared residuals is its square.
        node["estimate"]["rho"] = node["rho"]
        if node.get("dispersion"):
            node["dispersion"]["estimate"]["rho"] = node["rho"] ** 2
    return node


# By the version that each one reads.
MIGRATIONS: dict[int, Callable[[Document], Document]] = {1: _from_1, 2: _from_2}
