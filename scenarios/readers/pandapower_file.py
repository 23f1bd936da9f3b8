"""Reads pandapower's JSON and Excel files, of any version, and workbooks typed in the same layout.

pandapower's own readers import the modules that a file names. So the tables are taken out here as plain data, and
pandapower only converts them to its present format.
"""

import json
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from agents.errors import InputError
from grid.three_phase.storage import FILE_NAME as THREE_PHASE_FILE
from scenarios import limits
from scenarios.inventory import counted
from scenarios.readers.network_formats import FORMATS
from scenarios.readers.pandapower_controllers import read_tap_controls
from scenarios.readers.pandapower_tables import columns_of, complete_tables, quiet_pandapower
from scenarios.readers.power_grid_model import is_power_grid_model, power_grid_model_tables
from scenarios.readers.tables.text import decode, is_workbook, unpacked
from scenarios.readers.tables.workbook import Rows, read_sheets

_PARAMETERS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version")
_PHYSICAL_OPTIONS = ("calculate_voltage_angles", "trafo_model", "enforce_q_lims", "switch_rx_ratio", "trafo3w_losses")
_IGNORED_OPTIONS = ("consider_line_temperature", "tdpf", "distributed_slack", "neglect_open_switch_branches")
_OTHER_TABLES = ("bus_geodata", "line_geodata", "trafo_characteristic_table", "shunt_characteristic_table")
_UNUSED_TABLES = ("controller", "characteristic", "group", "measurement", "poly_cost", "pwl_cost")
_INDEX_NAMES = ("", "idx", "index", "id")

Parts = dict[str, Any]
"""A network's tables and parameters, by pandapower's names."""


def read_pandapower(path: Path, notes: list[str], with_controllers: bool = False) -> tuple[pp.pandapowerNet, str]:
    """The network, and its format in words. A JSON file may also be power-grid-model's.

    `with_controllers` puts what its tap controllers say under `tap_controls` in the network.
    """
    content = unpacked(path)
    if path.suffix.lower() in (".p", ".pkl", ".pickle") or content.startswith(b"\x80"):
        raise InputError(
            f"{path.name} is a pickle, which could run code and is never read; save it with pandapower.to_json"
        )
    try:
        if is_workbook(content):
            parts = _from_workbook(content, path.name)
            kind = f"pandapower {parts.get('version', 'tables')}, Excel"
        elif is_power_grid_model(saved := _parsed_json(content, path.name)):
            parts = power_grid_model_tables(saved, path.name, notes)
            kind = "power-grid-model, JSON"
        else:
            parts = _from_json(saved)
            kind = f"pandapower {parts.get('version', 'tables')}, JSON"
        if path.name == THREE_PHASE_FILE and "bus" not in parts:
            raise InputError(
                f"{path.name} is a three-phase run's record of its circuit, which cannot be run; for the same grid "
                "and homes, use the scenario.toml beside it as the scenario, without --grid"
            )
        if not len(parts.get("bus", ())):
            raise InputError(f"{path.name} is not a network: it has no buses in a table called `bus`; {FORMATS}")
        limits.check_count(len(parts["bus"]), limits.BUSES, "buses", path.name, "run a part of the network")
        with quiet_pandapower():
            net = _assemble(parts)
            complete_tables(net, path.name, notes)
    except InputError:
        raise
    except Exception as error:  # pandapower's conversion raises anything on tables that it does not expect.
        raise InputError(
            f"{path.name} cannot be read as a pandapower network ({type(error).__name__}: {error}); "
            "open it in pandapower and save it again with to_json"
        ) from None
    if isinstance(controllers := parts.get("controller"), pd.DataFrame) and len(controllers):
        if with_controllers:
            net["tap_controls"] = read_tap_controls(controllers, path.name, notes)
        else:
            notes.append(
                f"{path.name}: its {counted(len(controllers), 'controller')} will not run; see grid.regulators"
            )
    options = parts.get("user_pf_options", {})
    if ignored := [name for name in _IGNORED_OPTIONS if options.get(name)]:
        notes.append(f"{path.name}: these options of its power flow are not used: {', '.join(ignored)}")
    return net, kind


def _parsed_json(content: bytes, source: str) -> Any:
    text = decode(content, source).content
    try:
        return _unwrapped(json.loads(text))
    except json.JSONDecodeError as error:
        if text.lstrip().startswith("{"):
            raise InputError(f"{source} is not valid JSON ({error}); save or download it again") from None
        raise InputError(f"{source} is not in a network format that can be read; {FORMATS}") from None


def _from_json(saved: Any) -> Parts:
    if not isinstance(saved, dict):
        return {}
    parts: Parts = {}
    for name, value in saved.items():
        if not isinstance(value, dict):
            parts[name] = value
        elif name in ("std_types", "user_pf_options", "parameters") or name in _PARAMETERS:
            parts[name] = _plain(value)
        elif name == "profiles":
            parts[name] = {kind: _json_table(table) for kind, table in value.items() if isinstance(table, dict)}
        elif not name.startswith(("res_", "_")) and (table := _json_table(value)) is not None:
            parts[name] = table
    for name, value in parts.pop("parameters", {}).items():  # Before 1.6, they are a table of one row or column.
        if isinstance(value, dict):
            parts |= value if name.startswith("parameter") else {name: next(iter(value.values()), None)}
        else:
            parts[name] = value
    return parts


def _unwrapped(value: Any) -> Any:
    """pandapower wraps what it saves with a class name, and often as JSON within JSON."""
    while (isinstance(value, dict) and "_object" in value) or (isinstance(value, str) and value.startswith("{")):
        value = value["_object"] if isinstance(value, dict) else json.loads(value)
    return value


def _plain(value: Any) -> Any:
    value = _unwrapped(value) if isinstance(value, dict) else value
    return {key: _plain(item) for key, item in value.items()} if isinstance(value, dict) else value


def _json_table(saved: dict[str, Any]) -> pd.DataFrame | None:
    if saved.get("_class", "DataFrame") != "DataFrame":
        return None
    content = _unwrapped(saved)
    if not isinstance(content, dict):
        return None
    if {"columns", "index", "data"} <= content.keys():
        return (
            None if saved.get("is_multiindex") else pd.DataFrame(content["data"], content["index"], content["columns"])
        )
    return pd.DataFrame(content) if all(isinstance(column, dict) for column in content.values()) else None


def _from_workbook(content: bytes, source: str) -> Parts:
    sheets = {name.strip().lower(): rows for name, rows in read_sheets(content, source).items()}
    parts: Parts = {
        name: _sheet_table(rows, columns_of(name)) for name, rows in sheets.items() if not name.startswith("res_")
    }
    for name in ("parameters", "user_pf_options"):
        if len(table := parts.pop(name, ())):
            is_column = table.columns[0].startswith("parameter")
            values = (table.iloc[:, 0] if is_column else table.iloc[0]).dropna().to_dict()
            parts |= values if name == "parameters" else {name: values}
    parts["std_types"] = {
        element: {name: row.dropna().to_dict() for name, row in parts[f"{element}_std_types"].iterrows()}
        for element in ("line", "trafo", "trafo3w")
        if f"{element}_std_types" in parts
    }
    parts.pop("line_geodata", None)
    return parts


def _sheet_table(rows: Rows, known_columns: frozenset[str]) -> pd.DataFrame:
    """Without title rows, and without the rows that hold an index and nothing else."""
    cells = pd.DataFrame(rows, dtype=object).map(lambda cell: cell.strip() or None if isinstance(cell, str) else cell)
    cells = cells.dropna(how="all").dropna(how="all", axis=1)
    if cells.empty:
        return pd.DataFrame()
    labels = cells.head(20).map(lambda cell: isinstance(cell, str)).sum(axis=1).to_numpy()
    header = int((labels >= labels.max() - 1).argmax() if labels.max() > 2 else labels.argmax())
    # In a narrow table, a title has as many labels as the header. pandapower's own column names tell them apart.
    known = cells.head(20).map(_column_name).isin(known_columns).sum(axis=1).to_numpy()
    if known.any():
        header = int(known.argmax())
    names = [_column_name(cell) for cell in cells.iloc[header]]
    table = cells.iloc[header + 1 :].set_axis(names, axis=1)
    index = next((position for position, name in enumerate(names) if name in _INDEX_NAMES), None)
    if index is None:
        table = table.reset_index(drop=True)
    else:
        table = table.set_axis(table.iloc[:, index].tolist()).drop(columns=names[index])
    return table.loc[:, ~table.columns.duplicated() & (table.columns != "")].dropna(how="all").infer_objects()


def _column_name(cell: Any) -> str:
    return "" if pd.isna(cell) else "_".join(str(cell).lower().split())


def _assemble(parts: Parts) -> pp.pandapowerNet:
    net = pp.create_empty_network()
    known = {name for name, table in net.items() if isinstance(table, pd.DataFrame)} - set(_UNUSED_TABLES)
    tables = {
        name: _without_objects(table)
        for name, table in parts.items()
        if isinstance(table, pd.DataFrame) and len(table) and (name in known or name in _OTHER_TABLES)
    }
    columns = {column for table in tables.values() for column in table}
    net.version = "1.6.0" if columns & {"p_kw", "sn_kva"} else "2.14.0"
    net.update(tables | {name: parts[name] for name in _PARAMETERS if isinstance(parts.get(name), str | int | float)})
    net.version = str(net.version)
    net.format_version = str(parts.get("format_version") or net.version)
    for element, types in parts.get("std_types", {}).items():
        net.std_types.setdefault(element, {}).update(types)
    net.user_pf_options = {
        name: value for name, value in parts.get("user_pf_options", {}).items() if name in _PHYSICAL_OPTIONS
    }
    if isinstance(profiles := parts.get("profiles"), dict):  # SimBench saves them with its networks.
        net["profiles"] = {kind: table for kind, table in profiles.items() if table is not None}
    return net


def _without_objects(table: pd.DataFrame) -> pd.DataFrame:
    """Coordinates stay, as GeoJSON text. Saved Python objects do not."""

    def plain(cell: Any) -> Any:
        if isinstance(cell, str) and cell.startswith('"{'):  # `to_excel` encodes GeoJSON text once more.
            return json.loads(cell)
        if isinstance(cell, dict):
            return (
                json.dumps({key: cell.get(key) for key in ("coordinates", "type")}) if "coordinates" in cell else None
            )
        return None if isinstance(cell, list) and any(isinstance(item, dict) for item in cell) else cell

    table = table.copy()
    for name in table.columns[table.dtypes == "object"]:
        table[name] = table[name].map(plain)
    return table
