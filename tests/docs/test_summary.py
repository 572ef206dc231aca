"""A model's summary names its family, and shows ranks only where they bound something."""

from pathlib import Path

import numpy as np

import vtn_nb as vtn

MIXED = vtn.load(Path(__file__).parents[1] / "models/format_2/mixed.npz")


def summary(model):
    return {line[:13].strip(): line[14:] for line in repr(model).splitlines()[1:]}


def test_a_train_shows_its_ranks_if_it_has_a_bond():
    two = summary(vtn.VolterraModel([np.ones((1, 3, 2)), np.ones((2, 3, 1))]))
    assert (two["family"], two["ranks"]) == ("Volterra tensor train", "(1, 2, 1)")
    assert "ranks" not in summary(vtn.VolterraModel([np.ones((1, 3, 1))]))


def test_a_state_space_model_shows_no_ranks_but_keeps_the_attribute():
    model = next(member for _, member in MIXED.members if member.states)
    assert summary(model)["family"] == "state-space model (LFR)"
    assert "ranks" not in summary(model) and model.ranks[-1] == 1


def test_an_ensemble_of_both_families_gives_the_weight_of_each():
    with_states = sum(weight for weight, member in MIXED.members if member.states)
    assert 0 < with_states < 1
    assert set(summary(MIXED)["family"].split("; ")) == {
        f"state-space model (LFR), weight {with_states:.2f}",
        f"Volterra tensor train, weight {1 - with_states:.2f}",
    }
