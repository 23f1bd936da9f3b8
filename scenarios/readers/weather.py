"""Reads KNMI's hourly weather files."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from agents.errors import InputError
from scenarios.readers.text import read_text
from scenarios.series import Series, seconds


def read_weather(path: Path) -> tuple[Series, Series]:
    """Temperature in °C, and global horizontal irradiance in W/m²."""
    text = read_text(path)
    if "# STN,YYYYMMDD" not in text:
        raise InputError(f"{path} is not a KNMI hourly file")
    table = pd.read_csv(io.StringIO(text[text.index("# STN,YYYYMMDD") :]), skipinitialspace=True)
    if not {"HH", "T", "Q"} <= set(table) or table[["T", "Q"]].isna().any(axis=None):
        raise InputError(f"{path} lacks temperature (T) or radiation (Q); download it again with both")
    ends_s = seconds(pd.DatetimeIndex(pd.to_datetime(table.YYYYMMDD, format="%Y%m%d"))) + table.HH.to_numpy() * 3600
    if (np.diff(ends_s) != 3600).any():
        raise InputError(f"{path} has gaps or repeats; download it again")
    edges_s = np.append(ends_s[0] - 3600, ends_s)
    temperature = Series(str(path), edges_s, table["T"].to_numpy(float) / 10, readings=True)
    return temperature, Series(str(path), edges_s, table.Q.to_numpy(float) * 1e4 / 3600)
