"""The `[control]` table, whose keys are the fields of the algorithm that it names."""

import dataclasses
import typing

from ofcproto.config.table import Table, parse_text
from ofcproto.laws import registry
from ofcproto.laws.parameters import parser_for
from ofcproto.model.network import Control
from ofcproto.units import Rate, parse_rate

DEFAULT_ALGORITHM = "auto"
DEFAULT_UNIT = Rate(1e6)


def read_control(table: Table) -> Control:
    name = table.get("algorithm", registry.parse_algorithm, DEFAULT_ALGORITHM)
    with table.at("algorithm"):
        algorithm = registry.find(name)
    fields = registry.parameter_fields(algorithm)
    keys = ["algorithm", "unit", *fields]
    for key in registry.all_keys() if table.has_others(keys) else ():
        if key in table and key not in keys:
            raise table.error(
                key,
                f'unknown key for the algorithm "{name}"; it belongs to '
                f"{', '.join(registry.owners_of(key))}. Remove it, or change the algorithm. "
                f'"{name}" takes: {", ".join(keys[1:])}.',
            )
    table.allow(keys, f' for the algorithm "{name}"')
    types = typing.get_type_hints(algorithm)
    values = {}
    for key, field in fields.items():
        if key in table or field.default is dataclasses.MISSING:
            kind = types[field.name]
            parse = parse_text if kind is str else parser_for(field, kind)
            values[field.name] = table.need(key, parse, "0.01")
    with table.at():
        return Control(name, algorithm(**values), table.get("unit", parse_rate, DEFAULT_UNIT))
