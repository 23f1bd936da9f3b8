"""Network bills that depend on a meter's net power, in the one form that covers energy, peak and band fees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from grid.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Bills:
    """A row for each fee at each meter. Power within the room is free, and the rest is paid for in the cheaper way.

    One way is by the kWh. The other is to widen the room for the whole horizon, by the kW. A fee on imports has no
    room and only the first way, a fee on the peak has only the second, and a band that is yet to be chosen has both.
    """

    devices: sparse.csr_matrix
    """[row, device]: 1 for the devices behind the meter."""
    room_kw: FloatArray
    """[row, 2, period]: what those devices may draw, and feed in, for free. Infinite where there is no fee."""
    per_kwh: FloatArray
    """[row, period]; infinite if power beyond the room cannot be bought this way."""
    per_kw_period: FloatArray
    """[row]: the cost of a kW more room, over the length of a period in hours; infinite if that is not for sale."""

    @classmethod
    def at_meters(
        cls, meter_of_device: IntArray, room_kw: FloatArray, per_kwh: FloatArray, per_kw_period: FloatArray
    ) -> Self:
        """A row for each meter."""
        count = len(meter_of_device)
        behind = sparse.csr_matrix((np.ones(count), (meter_of_device, np.arange(count))), (len(room_kw), count))
        return cls(behind, room_kw, per_kwh, per_kw_period)

    @classmethod
    def none(cls, devices: int, periods: int) -> Self:
        return cls(sparse.csr_matrix((0, devices)), np.zeros((0, 2, periods)), np.zeros((0, periods)), np.zeros(0))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """For groups of devices that follow one another."""
        return cls._with_rows_of(parts, sparse.block_diag([part.devices for part in parts], format="csr"))

    def __add__(self, other: Self) -> Self:
        """For the same devices."""
        return self._with_rows_of([self, other], sparse.vstack([self.devices, other.devices], format="csr"))

    @classmethod
    def _with_rows_of(cls, parts: Sequence[Self], devices: sparse.csr_matrix) -> Self:
        return cls(
            devices,
            np.concatenate([part.room_kw for part in parts]),
            np.concatenate([part.per_kwh for part in parts]),
            np.concatenate([part.per_kw_period for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.room_kw)

    def __getitem__(self, devices: BoolArray | IntArray) -> Self:
        """For some of the devices. The others count as drawing nothing; see `fixing`."""
        return replace(self, devices=self.devices[:, devices])

    def keep(self, rows: BoolArray) -> Self:
        return type(self)(self.devices[rows], self.room_kw[rows], self.per_kwh[rows], self.per_kw_period[rows])

    def beyond_kw(self, plan_kw: FloatArray) -> FloatArray:
        """[row, 2, period]: how far a plan by [device, period] is beyond the room; negative within it."""
        net_kw = self.devices @ plan_kw
        return np.stack([net_kw, -net_kw], axis=1) - self.room_kw

    def fixing(self, devices: BoolArray, plan_kw: FloatArray) -> Self:
        """For the other devices, once these have taken their rows of `plan_kw`."""
        return replace(self, room_kw=-self.beyond_kw(plan_kw * devices[:, None]))[~devices]
