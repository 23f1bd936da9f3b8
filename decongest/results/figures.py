"""The headline figures of a summary, as readers see them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from scenarios.inventory import counted


class Figure(NamedTuple):
    key: str
    label: str
    unit: str
    """`money` stands for the run's currency."""
    decimals: int
    always: bool = True
    """False if it is left out where it is zero."""
    bound: str = ""
    """≥ or ≤ if failed power flows, which it leaves out, can only have been worse."""

    def unit_in(self, summary: Mapping[str, Any]) -> str:
        return str(summary["currency"]) if self.unit == "money" else self.unit

    def text(self, value: float | None) -> str:
        return "unknown" if value is None else f"{round(value, self.decimals) + 0.0:,.{self.decimals}f}"

    def is_bound_in(self, summary: Mapping[str, Any]) -> bool:
        return bool(self.bound and summary.get("failed_power_flows") and summary.get(self.key) is not None)

    def text_in(self, summary: Mapping[str, Any]) -> str:
        text = self.text(summary.get(self.key))
        return f"{self.bound} {text}" if self.is_bound_in(summary) else text

    def change_between(self, summary: Mapping[str, Any], baseline: Mapping[str, Any]) -> str:
        """Nothing where either value is only a bound, since the difference could then have either sign."""
        if self.is_bound_in(summary) or self.is_bound_in(baseline):
            return ""
        return self.change(summary.get(self.key), baseline.get(self.key))

    def change(self, value: float | None, baseline: float | None) -> str:
        """The difference, and where it means something also as a percentage; nothing if it is too small to show."""
        if value is None or baseline is None or not (difference := round(value - baseline, self.decimals)):
            return ""
        text = f"{difference:+,.{self.decimals}f}"
        too_small = baseline < max(10 ** (1 - self.decimals), abs(difference) / 10)
        if self.unit in ("%", "pu", "°C") or self.key == "stored_energy_change_kwh" or too_small:
            return text
        percent = 100 * (value - baseline) / baseline
        return f"{text} ({percent:+,.{0 if abs(percent) >= 99.95 else 1}f} %)"


FIGURES = (
    Figure("peak_loading_percent", "Peak loading", "%", 1, bound="≥"),
    Figure("congestion_hours", "Congested time", "h", 2),
    Figure("overload_kwh", "Overload energy", "kWh", 1, bound="≥"),
    Figure("min_voltage_pu", "Lowest voltage", "pu", 3, bound="≤"),
    Figure("max_voltage_pu", "Highest voltage", "pu", 3),
    Figure("voltage_violation_hours", "Time outside the voltage band", "h", 2),
    Figure("total_cost", "Total cost", "money", 2, bound="≥"),
    Figure("overloading_cost", "Transformer overloading cost", "money", 2, bound="≥"),
    Figure("flexibility_cost", "Paid by the DSO", "money", 2),
    Figure("paid_kwh", "Energy paid for", "kWh", 1, always=False),
    Figure("tariff_revenue", "Paid to the DSO", "money", 2, always=False),
    Figure("energy_cost", "Energy cost", "money", 2),
    Figure("imbalance_cost", "Imbalance cost", "money", 2, always=False),
    Figure("supplied_kwh", "Energy from the upstream grid", "kWh", 0),
    Figure("loss_kwh", "Grid losses", "kWh", 0, bound="≥"),
    Figure("stored_energy_change_kwh", "Change in stored energy", "kWh", 0),
    Figure("lost_generation_kwh", "Generation curtailed", "kWh", 1, always=False),
    Figure("mean_indoor_c", "Mean indoor temperature", "°C", 2, always=False),
    Figure("comfort_violation_kh", "Comfort lost", "K·h", 1),
    Figure("unserved_ev_kwh", "EV energy missed", "kWh", 1),
    Figure("unsupplied_kwh", "Energy not supplied", "kWh", 1, always=False),
    Figure("failed_power_flows", "Failed power flows", "", 0, always=False),
    Figure("missed_messages", "Missed messages", "", 0, always=False),
)
_MOVED = Figure("moved_kwh", "Energy really moved", "kWh", 1)
_COST_LABELS = {
    "other_trades": "Other trades at the exchange",
    "losses": "Grid losses",
    "ageing": "Transformer ageing",
    "wear": "Wear of batteries",
    "unsupplied": "Energy not supplied",
    "lost_generation": "Curtailed generation, beyond its price",
    "store": "Filling the stores up again",
}


def figures_for(*summaries: Mapping[str, Any]) -> list[Figure]:
    """Those worth showing for these runs. The energy really moved is known only where runs are compared."""
    shown = [
        figure
        for figure in FIGURES
        if any(figure.key in summary for summary in summaries)
        and (figure.always or any(round(summary.get(figure.key) or 0, figure.decimals) for summary in summaries))
    ]
    keys = [figure.key for figure in shown]
    if "paid_kwh" in keys and _MOVED.key in summaries[0]:
        shown.insert(keys.index("paid_kwh") + 1, _MOVED)
    return shown


def cost_figures(*summaries: Mapping[str, Any]) -> list[Figure]:
    """For the `cost_parts` that are not zero in all these runs."""
    parts = [each.get("cost_parts", {}) for each in summaries]
    keys = dict.fromkeys(key for each in parts for key, amount in each.items() if round(amount or 0, 2))
    return [Figure(key, _COST_LABELS.get(key, key.replace("_", " ").capitalize()), "money", 2) for key in keys]


def extent_of(summary: Mapping[str, Any]) -> str:
    """Such as "229 homes, 2 days from 2023-01-16"."""
    size = counted(summary["households"], "home") if summary["households"] else counted(summary["sites"], "site")
    return f"{size}, {counted(summary['days'], 'day')} from {summary['start']}"
