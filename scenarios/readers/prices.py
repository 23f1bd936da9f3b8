"""Reads SMARD's day-ahead prices."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from agents.errors import InputError
from scenarios.readers.text import read_text
from scenarios.series import Series, seconds

_AREAS = {"NL": "Niederlande", "DK1": "Dänemark 1", "DK2": "Dänemark 2", "DE": "Deutschland/Luxemburg"}


def read_prices(path: Path, area: str | None) -> Series:
    """In euros per kWh."""
    table = pd.read_csv(io.StringIO(read_text(path)), sep=";", decimal=",", na_values="-")
    columns = [name for name in table if area in _AREAS and name.startswith(_AREAS[str(area)])]
    if "Datum von" not in table or not columns:
        raise InputError(f"{path} is not a SMARD file with the area {area}; set prices.area to one of {list(_AREAS)}")
    local = pd.DatetimeIndex(pd.to_datetime(table["Datum von"], format="%d.%m.%Y %H:%M"))
    known = table[columns[0]].notna().to_numpy()
    starts_s = seconds(local.tz_localize("Europe/Berlin", ambiguous="infer"))[known]
    edges_s = np.append(starts_s, 2 * starts_s[-1] - starts_s[-2])
    return Series(str(path), edges_s, table[columns[0]].to_numpy(float)[known] / 1000)
