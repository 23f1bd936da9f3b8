"""Ranks a grid's options, and says in a few sentences what to do."""

import math
from collections.abc import Iterator, Sequence

from decongest.results.formatting import number
from decongest.results.investment.money import present_costs, worth_of, yearly_annuity
from decongest.results.investment.records import AT_ONCE, BASELINE, NOT_A_CHOICE, Case, Option, StudyTerms, Work
from scenarios.inventory import counted

_TOO_CLOSE = 0.02
"""Present costs that differ by less than this share are within the error of the method."""
_DEAREST_FACTOR = 10
_WORKS_NAMED = 3


def amount(value: float, terms: StudyTerms) -> str:
    """Rounded to three digits, which is more than the study can know."""
    return f"{float(f'{value:.3g}'):,.0f} {terms.currency}"


def label_of(name: str) -> str:
    return {BASELINE: "reinforce when needed"}.get(name, name)


def is_flexibility(option: Option) -> bool:
    return option.name not in (BASELINE, AT_ONCE, NOT_A_CHOICE)


def ranked(case: Case, terms: StudyTerms, payer: str = "all_parties") -> list[Option]:
    """The cheapest first, without those that cannot be chosen or never meet the standard. Ties go to the baseline."""
    possible = [each for each in case.options if each.works is not None and each.name != NOT_A_CHOICE]
    return sorted(possible, key=lambda each: round(_counted_cost(each, case, terms, payer)))


def _counted_cost(option: Option, case: Case, terms: StudyTerms, payer: str = "all_parties") -> float:
    """A mechanism that saves no investment does not win by a difference that is within the error of the method."""
    own, baseline = (present_costs(each, terms) for each in (option, case.options[0]))
    cost: float = getattr(own, payer)
    baseline_cost: float = getattr(baseline, payer)
    saves_investment = own.net_investment <= baseline.net_investment - 1
    if is_flexibility(option) and not saves_investment and baseline_cost - cost < _TOO_CLOSE * abs(baseline_cost):
        return max(cost, baseline_cost)
    return cost


def best_of(case: Case, terms: StudyTerms) -> Option | None:
    """A grid that meets the standard by itself needs nothing, whatever else a mechanism may bring."""
    if case.options[0].reinforcement_year is None:
        return case.options[0]
    return next(iter(ranked(case, terms)), None)


def flexibility_saving(case: Case, terms: StudyTerms) -> tuple[Option | None, float]:
    """The cheapest mechanism, and how much cheaper it is for all parties than the cheapest option without one."""
    options = ranked(case, terms)
    flexible = next((each for each in options if is_flexibility(each)), None)
    copper = next((each for each in options if not is_flexibility(each)), None)
    if flexible is None or copper is None or case.options[0].reinforcement_year is None:
        return flexible, math.nan
    return flexible, _counted_cost(copper, case, terms) - _counted_cost(flexible, case, terms)


def grouped(works: Sequence[Work]) -> list[tuple[str, list[Work]]]:
    """Like works together, each group in words."""
    groups: dict[str, list[Work]] = {}
    for work in works:
        # Each split and each transformer is a job of its own.
        is_alone = work.action == "split" or work.element == "trafo"
        groups.setdefault(work.description + f" {work.index}" * is_alone, []).append(work)
    return [(_in_words(own), own) for own in groups.values()]


def _in_words(works: Sequence[Work]) -> str:
    length = f"{1e3 * sum(work.length_km for work in works):,.0f} m"
    return works[0].description.replace("{length}", length).replace("{count}", f"{len(works):,}")


def works_text(works: Sequence[Work]) -> str:
    texts = [text for text, _ in grouped(works)]
    if len(texts) > _WORKS_NAMED:
        texts = [*texts[: _WORKS_NAMED - 1], f"{len(texts) - _WORKS_NAMED + 1} further works"]
    return _listed(texts)


def recommendation(cases: Sequence[Case], terms: StudyTerms) -> list[str]:
    """For one grid. The first case decides, and the first sentence is the advice."""
    case = cases[0]
    baseline = case.options[0]
    best = best_of(case, terms)
    if baseline.reinforcement_year is None:
        sentences = [
            f"Build nothing: the grid meets the planning standard through {terms.last_year} without flexibility."
        ]
    elif best is None:
        sentences = [
            "No option was found that meets the planning standard to the end; extend the catalogue.",
            _failure(baseline, terms),
        ]
    else:
        sentences = [_advice(best, terms), _failure(baseline, terms), *_reasons(case, best, terms)]
    return [*sentences, *_robustness(cases, terms), *terms.caveats]


def _advice(best: Option, terms: StudyTerms) -> str:
    if best.reinforcement_year is None:
        return f"Use {best.name}: with it, the grid needs no reinforcement through {terms.last_year}."
    assert best.works is not None
    what = f"{works_text(best.works)}, for {amount(best.reinforcement_cost, terms)}"
    if is_flexibility(best):
        return f"Use {best.name}, and reinforce in {best.reinforcement_year} with {what}."
    if best.reinforcement_year == terms.first_year:
        return f"Reinforcing at once is cheapest. In {terms.first_year}, build {what}."
    return f"Reinforce in {best.reinforcement_year}, without flexibility. Build {what}."


def _failure(baseline: Option, terms: StudyTerms) -> str:
    is_failing_now = baseline.reinforcement_year == terms.first_year
    when = f"{'already ' * is_failing_now}in {baseline.reinforcement_year}"
    return f"Left as it is, the grid fails the planning standard {when}, when {baseline.breaches[0]}."


def _reasons(case: Case, best: Option, terms: StudyTerms) -> Iterator[str]:
    baseline = case.options[0]
    best_cost = present_costs(best, terms).all_parties
    if best.name == AT_ONCE:
        saving = present_costs(baseline, terms).all_parties - best_cost
        yield f"Building before then saves {amount(saving, terms)}, as lower losses and ageing outweigh the interest."
    flexible, saving = flexibility_saving(case, terms)
    if flexible and math.isnan(saving):
        yield "Without flexibility, nothing in the catalogue was found to be enough."
    elif flexible:
        yield from _on_flexibility(flexible, baseline, saving, flexible is best, terms)
    others = [each for each in ranked(case, terms) if each is not best]
    if others and present_costs(others[0], terms).all_parties - best_cost < _TOO_CLOSE * abs(best_cost):
        yield f"It is a close call: “{label_of(others[0].name)}” costs less than {100 * _TOO_CLOSE:g} % more."
    yield from _at_other_prices(best, others, terms)
    for_dso = ranked(case, terms, "dso")[0]
    if (dso_saving := present_costs(best, terms).dso - present_costs(for_dso, terms).dso) >= 1:
        yield (
            f"That counts the costs of all parties. For the operator alone, “{label_of(for_dso.name)}” is cheaper, "
            f"by {amount(dso_saving, terms)}."
        )


def _at_other_prices(best: Option, others: Sequence[Option], terms: StudyTerms) -> Iterator[str]:
    """A factor on the catalogue changes neither what is built nor when, so a present cost is linear in it."""
    own = present_costs(best, terms)
    turning_points = []
    for option in others:
        costs = present_costs(option, terms)
        if (less_invested := own.net_investment - costs.net_investment) >= 1:
            turning_points.append((1 + (costs.all_parties - own.all_parties) / less_invested, option.name))
    factor, name = min(turning_points, default=(math.inf, ""))
    if factor <= _DEAREST_FACTOR:
        yield f"If building costs over {factor:.1f} times the catalogue's prices, “{label_of(name)}” is cheaper."


def _on_flexibility(option: Option, baseline: Option, saving: float, is_best: bool, terms: StudyTerms) -> Iterator[str]:
    worth = worth_of(option, baseline, terms)
    years = counted(int(worth.deferral_years), "year")
    if worth.deferral_years > 0:
        effect = f"defers reinforcement by {'at least ' * (option.reinforcement_year is None)}{years}"
    else:
        effect = "does not defer reinforcement"
    if is_best:
        yield (
            f"{option.name} {effect}, and saves {amount(saving, terms)} against the cheapest option without it. "
            f"That is gone if running it costs {amount(yearly_annuity(terms, saving), terms)} a year more than assumed."
        )
    elif saving > -1:
        yield f"The best mechanism, {option.name}, {effect}, and saves nothing."
    else:
        joint = "but" if worth.deferral_years > 0 else "and"
        yield f"The best mechanism, {option.name}, {effect}, {joint} costs {amount(-saving, terms)} more in all."
    if worth.deferral_value >= 1 and not math.isnan(worth.ceiling_per_kwh):
        yield (
            f"The investment that it saves is worth {amount(worth.deferral_value, terms)}. "
            "Losses aside, that pays for at most "
            f"{number(worth.ceiling_per_kwh)} {terms.currency} for each kWh of relief, or "
            f"{number(worth.ceiling_per_kw_year)} {terms.currency} for each kW a year."
        )


def name_of(case: Case, terms: StudyTerms) -> str:
    return f"the {case.path} path" + f" with seed {case.seed}" * (len(terms.seeds) > 1)


def _robustness(cases: Sequence[Case], terms: StudyTerms) -> Iterator[str]:
    def choice(case: Case) -> str:
        best = best_of(case, terms)
        if best is None:
            return "no option is enough"
        if best.reinforcement_year is None and best.name == BASELINE:
            return "nothing is needed"
        return f"“{label_of(best.name)}” is cheapest"

    def order(case: Case) -> list[str]:
        """A grid that fails in the first year has no separate option of building at once."""
        return [each.name for each in ranked(case, terms) if all(each.name in names for names in option_names)]

    main, *others = cases
    option_names = [[each.name for each in case.options] for case in cases]
    tried = _listed([*["growth path"] * (len(terms.paths) > 1), *["seed"] * (len(terms.seeds) > 1)])
    if not others:
        yield "Only one growth path and one seed were tried."
    elif changed := [f"on {name_of(each, terms)}, {choice(each)}" for each in others if choice(each) != choice(main)]:
        yield f"The ranking changes: {'; '.join(changed)}."
    elif reordered := [name_of(each, terms) for each in others if order(each) != order(main)]:
        yield f"The same option wins on every {tried}, but the ranking of the others changes on {_listed(reordered)}."
    else:
        yield f"The ranking is the same on every {tried}."


def _listed(texts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))
