"""MVMALS files, against one that the toolbox wrote and against `predict`."""

import os
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat
from test_kernels import BASEBAND, ENVELOPE, averaged, draw

import vtn_nb as vtn
from vtn_nb import datasets, mvmals


def reference():
    return datasets._find(None, "mvmals", ["mimo_reference.mat"], "a run of the MVMALS toolbox")


def structure(cores, sizes):
    cells = np.empty(len(cores), object)
    for k, core in enumerate(cores):
        cells[k] = core
    return {"core": cells, "n": sizes}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.mat"


def test_the_toolbox_s_own_simulation_is_reproduced():
    model, stored = mvmals.load(reference(), n_inputs=2), loadmat(reference())
    assert (model.order, model.memory, model.ranks) == (3, 3, (2, 4, 3, 1))
    assert_allclose(model.predict(stored["u_new"]), stored["y_new"], rtol=0, atol=1e-12)


def test_we_write_what_the_toolbox_wrote(path):
    mvmals.save(mvmals.load(reference(), n_inputs=2), path)
    ours, theirs = (loadmat(file)["TN"][0, 0] for file in (path, reference()))
    assert ours.dtype == theirs.dtype and ours["core"].shape == theirs["core"].shape
    for a, b in zip([ours["n"], *ours["core"].flat], [theirs["n"], *theirs["core"].flat]):
        assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("ranks", [(1, 1), (3, 1), (1, 1, 1), (1, 5, 5, 1), (2, 1, 3, 1)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_plain_cores_come_back_bit_for_bit(path, ranks, is_complex):
    rng = np.random.default_rng(0)
    cores = [draw(rng, (a, 5, b), is_complex) for a, b in zip(ranks, ranks[1:])]
    mvmals.save(vtn.VolterraModel(cores, n_inputs=2), path)
    for a, b in zip(mvmals.load(path, n_inputs=2).cores, cores, strict=True):
        assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inputs": 2, "outputs": 3},
        {"is_complex": True, "outputs": 2},
        {"lifts": ((1, 0, 0), (4, 0, 0))},
        {"lifts": BASEBAND},
    ],
)
def test_an_average_becomes_one_train(path, options):
    model = averaged(**options)
    mvmals.save(model, path)
    flat = mvmals.load(path, n_inputs=model.n_inputs)
    u = draw(np.random.default_rng(1), (40, model.n_inputs), options.get("is_complex"))
    assert (flat.order, flat.memory, len(flat.members)) == (model.order, model.memory, 1)
    start = model.memory - 1
    assert_allclose(flat.predict(u)[start:], model.predict(u)[start:], rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_rounding_does_not_depend_on_the_units(path, unit):
    parts, terms = averaged()._parts, []
    for term in parts.terms[:2]:
        old = term.basis.lifting
        lifting = replace(old, center=unit * old.center, scale=unit * old.scale)
        terms.append(replace(term, basis=replace(term.basis, lifting=lifting)))
    model = vtn.VolterraModel._of(replace(parts, terms=tuple(terms)))
    mvmals.save(model, path)
    u = unit * np.random.default_rng(0).normal(size=40)
    assert_allclose(mvmals.load(path, n_inputs=1).predict(u)[3:], model.predict(u)[3:], rtol=1e-9)


@pytest.mark.parametrize(
    "model, options, message",
    [
        (averaged(is_complex=True, lifts=ENVELOPE, centred=False), {}, "conjugate or the envelope"),
        (averaged(is_complex=True, lifts=BASEBAND), {}, "conjugate or the envelope"),
        (averaged(), {"max_entries": 200}, r"at least \d+ entries.*max_entries=200"),
    ],
)
def test_a_refused_model_leaves_the_old_file(path, model, options, message):
    path.write_bytes(b"old")
    with pytest.raises(ValueError, match=message):
        mvmals.save(model, path, **options)
    assert path.read_bytes() == b"old"


def test_a_large_mean_is_not_raised_to_a_power(path):
    parts = averaged()._parts
    term = parts.terms[1]
    basis = replace(term.basis, lifting=replace(term.basis.lifting, center=np.array([1e5])))
    model = vtn.VolterraModel._of(replace(parts, terms=(replace(term, basis=basis),)))
    mvmals.save(model, path)
    u = 1e5 + np.random.default_rng(0).normal(size=40)
    assert_allclose(mvmals.load(path, n_inputs=1).predict(u)[2:], model.predict(u)[2:], rtol=1e-7)


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        mvmals.save(averaged(), path)
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


def test_the_number_of_inputs_is_never_guessed(path):
    mvmals.save(vtn.VolterraModel([np.ones((1, 7, 1))]), path)
    for wrong in (None, 4):
        with pytest.raises(ValueError, match=r"n_inputs to be one of \[1, 2, 3, 6\]"):
            mvmals.load(path, n_inputs=wrong)
    assert mvmals.load(path, n_inputs=3).memory == 2
    mvmals.save(vtn.VolterraModel([np.ones((1, 2, 1))]), path)
    assert mvmals.load(path).n_inputs == 1


def test_structures_by_name_and_cores_with_merged_axes(path):
    core = np.arange(6.0).reshape(2, 3, 1)
    one, two = (structure([c], [[1, 2, 3, 1]]) for c in (core, 2 * core.ravel("F")))
    savemat(path, {"first": one, "second": two, "other": {"n": 1}}, do_compression=True)
    for wrong in (None, "other"):
        with pytest.raises(ValueError, match=r"\['first', 'second'\].*variable="):
            mvmals.load(path, n_inputs=1, variable=wrong)
    assert_array_equal(mvmals.load(path, n_inputs=1, variable="second").cores[0], 2 * core)


@pytest.mark.parametrize(
    "content, message",
    [
        (np.ones(3), "no TN structure"),
        ({"core": np.ones(3), "n": [[1, 1, 3, 1]]}, "cell array"),
        (structure(["abc"], [[1, 1, 3, 1]]), "cell array"),
        (structure([np.ones(3)], [[1, 3]]), "row of 4 sizes"),
        (structure([np.ones(3)], [[1, 1, 4, 1]]), "TN.n gives"),
        (structure([np.ones(3)], [[1, 2, 1.5, 1]]), "TN.n gives"),
        (structure([np.ones(3)], [[1, 1, np.nan, 1]]), "TN.n gives"),
        (structure([np.ones((3, 2))], [[1, 2, 3, 1]]), "TN.n gives"),
        (structure([np.ones((3, 2))], [[1, 1, 3, 2]]), "end in rank 1"),
        (structure([np.full(3, np.nan)], [[1, 1, 3, 1]]), "finite"),
    ],
)
def test_a_wrong_structure_is_named(path, content, message):
    savemat(path, {"TN": content})
    with pytest.raises(ValueError, match=message):
        mvmals.load(path, n_inputs=1)


def test_cut_and_foreign_files(path):
    mvmals.save(averaged(), path)
    whole = path.read_bytes()
    for content in [b"u,y\n1,2\n" * 40, *(whole[:n] for n in range(0, len(whole) - 8, 61))]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="MAT|no TN structure"):
            mvmals.load(path, n_inputs=1)
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(600))
    with pytest.raises(ValueError, match="damaged"):
        mvmals.load(path, n_inputs=1)


def test_a_changed_byte_gives_a_model_or_a_clear_error(path):
    mvmals.save(vtn.VolterraModel([np.ones((1, 3, 2)), np.ones((2, 3, 1))]), path)
    whole, refused = path.read_bytes(), 0
    for at in range(128, len(whole), 4):
        path.write_bytes(whole[:at] + bytes([99]) + whole[at + 1 :])
        try:
            assert mvmals.load(path, n_inputs=1).ranks == (1, 2, 1)
        except ValueError as error:
            assert "MAT" in str(error) or "TN" in str(error)
            refused += 1
    assert refused > 20
