"""A printed train shows its ranks, at any order and on any terminal."""

import pickle
import re

import numpy as np
import pytest

import vtn_nb as vtn
from vtn_nb import tt


@pytest.mark.parametrize("order", [1, 2, 15, 16, 17, 60])
@pytest.mark.parametrize(("rank", "size"), [(3, 7), (12, 96), (2, 10_001)])
def test_the_ranks_and_sizes_can_be_read_back(order, rank, size):
    ranks = [2, *(rank + k % 2 for k in range(order - 1)), 1]
    shapes = [(ranks[k], size + k, ranks[k + 1]) for k in range(order)]
    text = tt.drawing([np.broadcast_to(0.0, shape) for shape in shapes])
    lines, read = text.splitlines(), []
    assert text.isascii() and max(map(len, lines)) <= 66
    for top, legs, sizes in zip(lines[::3], lines[1::3], lines[2::3], strict=True):
        dots = [k for k, mark in enumerate(top) if mark == "o"]
        assert dots == [k for k, mark in enumerate(legs) if mark == "|"]
        assert all(sizes[k].isdigit() for k in dots)
        bonds = list(map(int, re.findall(r"\d+", top)))
        read += zip(bonds[:-1], map(int, sizes.split()), bonds[1:], strict=True)
    assert read == shapes


def test_what_is_no_train_is_not_drawn():
    with pytest.raises(ValueError, match="matching ranks"):
        tt.drawing([np.ones((1, 3, 2)), np.ones((3, 3, 1))])


def test_drawn_cores_are_still_a_tuple_and_pickle_as_one():
    cores = tt._Drawn([np.ones((1, 3, 2)), np.ones((2, 3, 1))])
    assert isinstance(cores, tuple) and str(cores) == repr(cores) == tt.drawing(cores)
    assert repr(cores[:1]).startswith("(array(")  # a part of a train need not be a train
    back = pickle.loads(pickle.dumps(cores))
    assert type(back) is tuple and tt.ranks(back) == (1, 2, 1)


def test_an_increase_prints_its_train():
    u = np.random.default_rng(0).normal(size=100)
    step = vtn.increase_order(vtn.grow(u, u**3, order=2, memory=1, rank=2), u, u**3)
    assert "1-o-2-o-2-o-1" in repr(step) and "array" not in repr(step)
