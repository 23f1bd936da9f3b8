"""What does not happen at every step: messages, decisions, purchases, switching and payments."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from decongest.results.formatting import (
    ROUTINE_MESSAGES,
    details,
    is_known,
    message_name,
    message_phrase,
    money,
    number,
    sentence,
    value_text,
)
from decongest.results.log.entries import DELIVERY, Agents, Teller, Told
from decongest.results.run_calendar import RunDay
from decongest.results.run_folder import RunFolder
from decongest.results.tables import StoredTable
from scenarios.inventory import counted

_OF_EVERY_STEP = (
    "agents",
    "steps",
    "buses",
    "branches",
    "tariffs",
    "devices",
    "aggregators",
    "transformers",
    "feeders",
)
_NAMING_AN_AGENT = ("agent", "aggregator", "customer", "house")
_SETTLEMENT = 3 * DELIVERY


class Happenings:
    def __init__(self, run: RunFolder, chosen: Agents) -> None:
        self._chosen = chosen
        self._currency = run.summary["currency"]
        self._tables = {name: StoredTable(run, name) for name in run.tables if name not in _OF_EVERY_STEP}
        self._empty = StoredTable(run, "")
        self._kinds = {agent["kind"] for agent in chosen.values()}
        self._at_home = all(agent.get("house") for agent in chosen.values())
        self._rounds_day: RunDay | None = None
        self._delivery_rounds: dict[int, int] = {}
        """For each step of that day: the round in which the meters were read."""

    def tellers(self) -> dict[str | None, Teller]:
        """By the event that each tells; None for the agents' own events, whose names vary."""
        tellers: dict[str | None, Teller] = {None: self._events, "message": self._messages}
        if not self._at_home or "customer" in self._kinds:
            tellers["payment"] = self._payments
        if not self._at_home:
            tellers["flexibility"] = self._flexibility
        if "dso" in self._kinds:
            tellers["switching"] = self._switching
        for name, table in self._tables.items():
            naming = [column for column in _NAMING_AN_AGENT if column in table.columns]
            if naming and "time" in table.columns and name not in ("events", "messages"):
                tellers[name] = self._teller_of(name, naming)
        return tellers

    def _rows(self, table: str, day: RunDay, *naming_an_agent: str) -> list[dict[str, Any]]:
        return self._tables.get(table, self._empty).rows(day.name, **dict.fromkeys(naming_an_agent, self._chosen))

    def _order(self, day: RunDay, row: Mapping[str, Any], within_round: float) -> float:
        """Rounds from the meter readings on come after the step's outcome."""
        place = (row.get("round") or 0) + within_round
        delivery_round = self._delivery_rounds_on(day).get(row["step"])
        is_after = row.get("offset_s", -1) >= 0 if delivery_round is None else place >= delivery_round
        return place + DELIVERY + 1 if is_after else place

    def _delivery_rounds_on(self, day: RunDay) -> dict[int, int]:
        if self._rounds_day != day:
            self._rounds_day = day
            self._delivery_rounds = {}
            if read := self._tables.get("traffic", self._empty).read(day.name, ["time", "round", "message"]):
                metered = read["message"] == "MeterReadings"
                steps = read["step"][metered].tolist()
                self._delivery_rounds = dict(zip(steps, read["round"][metered].tolist(), strict=True))
        return self._delivery_rounds

    def _events(self, day: RunDay) -> Iterator[Told]:
        for row in self._rows("events", day, "agent"):
            values = details(row["details"])
            text = sentence(row["event"], values, self._currency)
            yield Told(row["step"], self._order(day, row, 0), row["agent"], row["event"], text, values, row["level"])

    def _messages(self, day: RunDay) -> Iterator[Told]:
        """Whole where the run kept them; otherwise the outlines of what is not routine, for agents that act alone."""
        whole = self._rows("messages", day, "agent")
        for row in whole:
            sent = row["sender"] == row["agent"] or _cohort_of(row["agent"]) == row["sender"]
            yield self._message(day, row, row["agent"], sent, details(row["body"]))
        if self._at_home:
            return
        watched = {row["agent"] for row in whole}
        for row in self._rows("traffic", day, "sender", "recipient"):
            for agent, sent in ((row["sender"], True), (row["recipient"], False)):
                if agent in self._chosen and agent not in watched and row["message"] not in ROUTINE_MESSAGES:
                    yield self._message(day, row, agent, sent, details(row["values"]))

    def _message(self, day: RunDay, row: Mapping[str, Any], agent: str, sent: bool, body: Mapping[str, Any]) -> Told:
        name = message_name(row["message"])
        content = message_phrase(body, row["sender"], self._currency)
        text = f"Sent {name} to {row['recipient']}" if sent else f"Received {name} from {row['sender']}"
        if row.get("houses"):
            text += f" for {counted(row['houses'], 'house')}"
        if content:
            text += f": {content}"
        values = {key: row[key] for key in ("message", "sender", "recipient", "offset_s")} | {"body": body}
        # Within a round, an agent's own events come first, then what it sent, and then what it received.
        order = self._order(day, row, 0.25 if sent else 0.5)
        return Told(row["step"], order, agent, "message", f"{text}.", values)

    def _flexibility(self, day: RunDay) -> Iterator[Told]:
        for row in self._rows("flexibility", day):
            step = row.pop("step")
            text = (
                f"{value_text(row['element'])} needed {number(row['asked_kw'])} kW of relief; {row['mechanism']} "
                f"obtained {number(row['bought_kw'])} kW for {money(row['cost'], self._currency)}."
            )
            for agent in dict.fromkeys(("dso", row["element"], row["mechanism"])):
                if agent in self._chosen:
                    yield Told(step, _SETTLEMENT, agent, "flexibility", text, row)

    def _switching(self, day: RunDay) -> Iterator[Told]:
        for row in self._rows("switching", day):
            text = f"Line {row['line']} was {'closed' if row['closed'] else 'opened'}."
            yield Told(row.pop("step"), DELIVERY - 1, "dso", "switching", text, row)

    def _payments(self, day: RunDay) -> Iterator[Told]:
        """An agent's payments to or from its many customers are told as one."""
        grouped: dict[tuple[int, str, bool, str, str], list[tuple[str, float]]] = defaultdict(list)
        for row in self._rows("payments", day, "payer", "payee"):
            for agent, other, pays in ((row["payer"], row["payee"], True), (row["payee"], row["payer"], False)):
                if agent in self._chosen:
                    party = "customer-*" if other.startswith("customer-") else other
                    grouped[row["step"], agent, pays, party, row["mechanism"]].append((other, row["amount"]))
        for (step, agent, pays, party, mechanism), payments in grouped.items():
            others = {other for other, _ in payments}
            amount = sum(amount for _, amount in payments)
            if len(others) > 1:
                other_party = party
                whom = counted(len(others), "customer")
            else:
                other_party = others.pop()
                whom = other_party
            paid = money(amount, self._currency)
            text = f"Paid {paid} to {whom}" if pays else f"Received {paid} from {whom}"
            payer = agent if pays else other_party
            payee = other_party if pays else agent
            values = {"payer": payer, "payee": payee, "amount": amount, "mechanism": mechanism}
            yield Told(step, _SETTLEMENT + 1, agent, "payment", f"{text} for {mechanism}.", values)

    def _teller_of(self, table: str, naming: Sequence[str]) -> Teller:
        """For a table that a mechanism or plug-in added."""

        def tell(day: RunDay) -> Iterator[Told]:
            for row in self._rows(table, day, *naming):
                step = row.pop("step")
                for column in naming:
                    if row[column] not in self._chosen:
                        continue
                    values = {name: value for name, value in row.items() if name != column and is_known(value)}
                    text = sentence(table.replace("_", " "), values, self._currency)
                    yield Told(step, DELIVERY, row[column], table, text, values)

        return tell


def _cohort_of(agent: str) -> str:
    """Such as `house-*/ev` for `house-17/ev`."""
    owner, slash, device = agent.partition("/")
    return f"{owner.rpartition('-')[0]}-*{slash}{device}"
