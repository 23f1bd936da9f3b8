"""Gaming a market: an aggregator reports more load than its homes will draw, and sells the difference as relief.

python examples/inflated_baseline.py [DAYS]

It prints what that earns the aggregator and costs the DSO, under both baselines of `lfsa`.
"""

import sys

import pandas as pd

import decongest

CHEAT = "aggregator-1"


@decongest.register
class Inflate(decongest.built_in(decongest.AggregatorStrategy, "follow-price")):
    """Follows the price as the others do, and adds to each home's baseline."""

    name = "inflate"

    class Settings(decongest.built_in(decongest.AggregatorStrategy, "follow-price").Settings):
        extra_kw: float = 0.5

    def reported_baseline_kw(self, baseline):
        return baseline.power_kw + self.settings.extra_kw


def outcome(scenario):
    simulation = decongest.Simulation(scenario)
    while not simulation.done:
        simulation.step()
    payments = simulation.table("payments", mechanism="lfsa")
    paid = payments.amount[(payments.payer == "dso") & (payments.payee == CHEAT)].sum()
    return {
        "paid_to_it": paid,
        "kept_by_it": paid - payments.amount[payments.payer == CHEAT].sum(),  # The rest goes to its customers.
        "cost_to_dso": simulation.summary["flexibility_cost"],
        "congestion_hours": simulation.summary["congestion_hours"],
    }


def gains_from_inflating(scenario):
    """A row for each baseline and strategy. The homes, the weather and the prices are the same in all."""
    rows = {}
    for baseline in ("bid", "episode"):
        for strategy in ("follow-price", "inflate"):
            settings = {"mechanisms.lfsa.baseline": baseline, "assign": [{"agents": CHEAT, "strategy": strategy}]}
            rows[baseline, strategy] = outcome(scenario.with_settings(settings, mechanism="lfsa"))
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    days = int(sys.argv[1]) if len(sys.argv) > 1 else 7
    print(gains_from_inflating(decongest.load_scenario("dutch-lv", days=days)).round(2))
