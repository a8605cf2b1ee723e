"""Join a model that was read with the caller's code, and bar any other that it is not to run."""

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

from gplsiam.data.expressions.capture import Absent, snapshot
from gplsiam.storage.language import is_in_language
from gplsiam.storage.record import Record


def supplied(record: Record, context: Mapping[str, Any], trusted: bool) -> Record:
    """Return the record with the values of `context` where it has only their names.

    Unless it is `trusted`, refuse one that could not predict.
    """
    reader = record.encoder.reader
    scope = dict(reader.scope)
    modules = {name for name, value in context.items() if isinstance(value, ModuleType)}
    modules = {name for name in modules if scope.get(name, context[name]) is context[name]}
    for name, value in reader.scope.items():
        names = (name, value.name) if isinstance(value, Absent) else ()
        if found := [each for each in names if each in context]:
            scope[name] = snapshot(context[found[0]])
            modules.add(name)
    scope |= {name: context[name] for name in modules - scope.keys()}
    readings = {}
    for source, each in reader.readings.items():
        # A column takes the place of a variable of its name.
        given = {name: scope[name] for name in modules - {*each.columns}}
        may_run = trusted or each.is_column or is_in_language(each.code, given)
        readings[source] = replace(each, is_blocked=not may_run)
    record = record.with_reader(replace(reader, readings=readings, scope=scope))
    for part in () if trusted else filter(None, (record, record.dispersion)):
        for variable in (*part.encoder.variables.values(), *part.encoder.offsets):
            reading = readings[variable.source]
            if not reading.is_column and (reading.portable or reading.has_windows):
                reading.require_present(scope)
    return record
