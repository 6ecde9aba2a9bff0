"""MATPOWER case files as lossless grids."""

import numpy as np
import pytest
from network_fixtures import CASE

from mpisync.errors import InputError
from mpisync.inputs.networks import read_network


@pytest.mark.parametrize(
    "text",
    [CASE, CASE.replace("\n", "\r\n"), CASE.replace("\t", "  "), CASE.replace("\t230", " ...\n 230")],
    ids=["plain", "windows", "spaces", "continued"],
)
def test_a_case_gives_reactances_and_balanced_powers(saved, text):
    case = read_network(saved(text))
    assert case.labels.tolist() == [1, 2, 5, 7] and case.directed is False
    assert case.labels[[case.sources, case.targets]].T.tolist() == [[1, 2], [2, 5], [5, 7]]
    np.testing.assert_allclose(case.weights, [10, 4, 5])
    np.testing.assert_allclose(case.table.columns["omega"], [0.8, -0.5, -0.6, 0.3])
    assert case.table.columns["generator"].tolist() == [1, 0, 0, 1]


def test_what_was_assumed_is_said(saved):
    assumed = "; ".join(read_network(saved(CASE)).assumed)
    for words in ("lossless", "100 MW", "scaled by 0.8", "shifts left out: 1", "branches out of service: 1"):
        assert words in assumed


def test_a_case_without_a_dispatch_shares_the_load_by_capacity(saved):
    case = read_network(saved(CASE.replace("1\t100\t0\t0\t0", "1\t0\t0\t0\t0").replace("7\t50", "7\t0")))
    np.testing.assert_allclose(case.table.columns["power"], [0.3, -0.5, -0.6, 0.8])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CASE + "mpc.branch(:, 4) = mpc.branch(:, 4) / 16;\n", "line 25: the case changes its tables by code"),
        (CASE[: CASE.index("\t1\t7")], "never closed"),
        (CASE.replace("0.01\t0.25", "0.01\t0"), "line 18: a branch needs a reactance"),
        (CASE.replace("0.01\t0.25", "0.01\t1/4"), "line 18: BR_X is '1/4'"),
        (CASE.replace("5\t7\t0.01", "5\t8\t0.01"), "line 19: T_BUS names a bus that is not"),
        (CASE.replace("5\t1\t60", "2\t1\t60"), "line 9: this bus number has been used"),
        (CASE.replace("mpc.baseMVA = 100;", ""), "does not set baseMVA"),
    ],
    ids=lambda value: value[:20],
)
def test_a_case_that_cannot_be_trusted_is_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_network(saved(text))
