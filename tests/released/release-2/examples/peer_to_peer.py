"""A peer-to-peer market: in a double auction, homes pay a premium for their neighbours' surplus.

decongest run dutch-lv -m peer-to-peer --plugin examples/peer_to_peer.py --start 2023-06-12 --days 1

The premium comes on top of the energy bill. It moves money, and changes no power.
"""

import decongest


class Order(decongest.Message):
    """House → auctioneer. A negative power is for sale."""

    house: str
    power_kw: float
    price_per_kwh: float


class Match(decongest.Message):
    """Auctioneer → seller, and then seller → buyer."""

    seller: str
    buyer: str
    power_kw: float
    price_per_kwh: float


class Auctioneer(decongest.Agent):
    kind = "auctioneer"

    def clear(self):
        """Pairs the cheapest sellers with the keenest buyers. All trade at the middle of the last pair's prices."""
        orders = self.take(Order)
        sellers = sorted((each for each in orders if each.power_kw < 0), key=lambda each: -each.price_per_kwh)
        buyers = sorted((each for each in orders if each.power_kw > 0), key=lambda each: each.price_per_kwh)
        left_kw = {each.house: abs(each.power_kw) for each in orders}
        pairs = []
        while sellers and buyers and sellers[-1].price_per_kwh <= buyers[-1].price_per_kwh:
            seller, buyer = sellers[-1], buyers[-1]
            power_kw = min(left_kw[seller.house], left_kw[buyer.house])
            price_per_kwh = (seller.price_per_kwh + buyer.price_per_kwh) / 2
            pairs.append((seller.house, buyer.house, power_kw))
            for queue in (sellers, buyers):
                left_kw[queue[-1].house] -= power_kw
                if left_kw[queue[-1].house] == 0:
                    queue.pop()
        for seller, buyer, power_kw in pairs:
            self.send(seller, Match(seller=seller, buyer=buyer, power_kw=power_kw, price_per_kwh=price_per_kwh))


@decongest.register
class PeerToPeer(decongest.Mechanism):
    """Homes sell their surplus to each other in a double auction."""

    name = "peer-to-peer"

    class Settings(decongest.Settings):
        highest_premium_per_kwh: float = 0.05

    def __init__(self, model, settings):
        super().__init__(model, settings)
        self.auctioneer = self.add_agent(Auctioneer, "auctioneer")
        self.premium_per_kwh = self.rng.uniform(0, self.settings.highest_premium_per_kwh, len(model.houses))
        self.trades = self.add_table(
            "trades", seller=str, buyer=str, agreed_kw=float, delivered_kw=float, price_per_kwh=float
        )
        self.add_chart("Traded between neighbours", self.trades, "agreed_kw", "delivered_kw", unit="kW")
        self.matches = []
        self.delivered_kwh = 0.0

    def real_time(self, step):
        for house, premium in zip(self.model.houses, self.premium_per_kwh, strict=True):
            house.send(self.auctioneer, Order(house=house.name, power_kw=house.expected_kw, price_per_kwh=premium))
        yield
        self.auctioneer.clear()
        yield
        for seller in self.model.houses:
            for match in seller.take(Match):
                seller.send(match.buyer, match)
        yield  # A trade stands only if the buyer hears of it.
        self.matches = [match for buyer in self.model.houses for match in buyer.take(Match)]

    def settlement(self, step):
        """A trade counts as far as both meters bear it out."""
        left_kw = {house.name: house.metered_kw for house in self.model.houses}
        for seller, buyer, agreed_kw, price in (match.model_dump().values() for match in self.matches):
            power_kw = max(min(agreed_kw, -left_kw[seller], left_kw[buyer]), 0.0)
            left_kw[seller] += power_kw
            left_kw[buyer] -= power_kw
            self.model.ledger.pay(step, buyer, seller, power_kw * step.hours * price, self.name)
            self.trades.add(
                step, seller=seller, buyer=buyer, agreed_kw=agreed_kw, delivered_kw=power_kw, price_per_kwh=price
            )
            self.delivered_kwh += power_kw * step.hours

    def summary(self):
        return {"delivered_kwh": self.delivered_kwh}
