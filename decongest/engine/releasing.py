"""Takes back the regulators and inverter curves of the mechanisms that leave a model."""

from dataclasses import replace

from agents.model import Model
from agents.parties.network_model import NetworkModel


def release_controls(model: Model, with_them: NetworkModel, without: NetworkModel) -> list[str]:
    """The DSO's models of the grid are those at start-up, with and without these mechanisms. Returns notes."""
    control = model.physical_grid.control
    if control is None:
        return []
    network = model.dso.network
    network.forget_curves_unknown_to(without)

    notes = []
    for changer, regulator in with_them.regulators.items():
        if changer not in without.regulators:
            # An order moves the taps in the next step, which records that like any other move.
            control.regulate([replace(regulator, ordered=changer.start)])
            network.forget_regulator(changer)
            notes.append(f"{changer} is no longer regulated, and its taps go back to position {changer.start}")
        elif regulator != without.regulators[changer]:
            control.regulate([without.regulators[changer]])
            network.regulate([without.regulators[changer]])
            notes.append(f"{changer} goes back to its own regulator")
    return notes
