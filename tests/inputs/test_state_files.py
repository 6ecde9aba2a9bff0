import numpy as np
import pytest

from mpisync.errors import InputError
from mpisync.inputs import read_state

THETA, VELOCITY = [0.5, 2.25, -3.0], [-1.5, 0.0, 4.0]


@pytest.mark.parametrize(
    "text",
    [
        "theta,velocity\n0.5,-1.5\n2.25,0\n-3,4\n",
        "Start\nVELOCITY;id;Theta\n-1,5;a;0,5\n0;b;2,25\n4;c;-3\n",
        ",theta,velocity\n0,0.5,-1.5\n1,2.25,0\n2,-3,4\n",
        "velocity (rad/s) θ [rad]\n-1.5 0.5\n0 2.25\n4 -3\n",
        "0.5 -1.5\n2.25 0\n-3 4\n",
        "0,5 -1,5\n2,25 0\n-3 4\n",
        "0.5,-1.5,\n2.25,0,\n-3,4,\n",
        "# velocity theta\n-1.5 0.5\n0 2.25\n4 -3\n",
        "# initial state\n0.5 -1.5\n2.25 0\n-3 4\n",
        "# theta and velocity at the start\n0.5 -1.5\n2.25 0\n-3 4\n",
        "Initial state,\n0.5,-1.5\n2.25,0\n-3,4\n",
    ],
)
def test_theta_and_velocity(saved, text):
    theta, velocity = read_state(saved(text))
    assert (theta.tolist(), velocity.tolist()) == (THETA, VELOCITY)


@pytest.mark.parametrize(
    "text", ["0.5\n2.25\n-3\n", "Theta\n0,5\n2,25\n-3\n", "id,theta\n1,0.5\n2,2.25\n3,-3\n", "0.5,2.25,-3\n"]
)
def test_theta_alone(saved, text):
    theta, velocity = read_state(saved(text))
    assert (theta.tolist(), velocity) == (THETA, None)


def test_one_row_of_two_is_one_oscillator(saved):
    assert [column.tolist() for column in read_state(saved("0.5,-1.5\n"))] == [[0.5], [-1.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("phase,velocity\n0.5,1.5\n", "no column is named theta"),
        ("omega\n0.5\n", "no column is named theta"),
        ("theta (deg),velocity\n0.5,1.5\n", "in radians"),
        ("theta,velocities\n0.5,1.5\n", "'velocities' is not quite 'velocity'"),
        ("theta,THETA\n0.5,1.5\n", "both named"),
        ("theta,velocity\n0.5,1.5\n2.5,\n", "line 3: the cell in column 2 is empty"),
        ("0.5 1.5 2.5\n3.5 4.5 5.5\n", "3 columns and no names"),
        ("# columns are velocity, then theta.\n0.5 1.5 \n2.5 3.5\n", "one name for each"),
        ('"theta"\n"1" 0.5\n"2" 1.5\n', "one name for each"),
        ("1,5\n2,5\n", "one number or two columns"),
        ("theta,v\n0.5,1.5\n", "'v' is not quite 'velocity'"),
        ("1 0.5\n2 1.5\n3 2.5\n", "line 1: the first column could be theta, or one that counts the rows"),
        ("# initial theta\n0.5 1.5\n2.5 3.5\n", "line 2: 'initial theta' could be a remark"),
        ("theta,velocity\n0.5,1.5\n####,2.5\n", "line 3: .* too wide for its column"),
    ],
)
def test_unclear_states_are_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_state(saved(text))


def test_a_header_settles_angles_that_look_like_a_count(saved):
    assert read_state(saved("theta velocity\n1 0.5\n2 1.5\n3 2.5\n"))[0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (np.array(THETA), None),
        (np.column_stack([THETA, VELOCITY]), VELOCITY),
        (np.rec.fromarrays([VELOCITY, ["a", "b", "c"], THETA], names="Velocity,id,THETA"), VELOCITY),
    ],
)
def test_npy_states(tmp_path, array, expected):
    np.save(tmp_path / "state.npy", array)
    theta, velocity = read_state(tmp_path / "state.npy")
    assert theta.tolist() == THETA
    assert (None if velocity is None else velocity.tolist()) == expected
