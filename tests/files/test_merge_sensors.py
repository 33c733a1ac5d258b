import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torch_engsf._errors import InputError
from torch_engsf._files import merge_sensors

NAN = np.nan


def test_sensors_of_different_sizes_and_times():
    times, y = merge_sensors(([3, 1], [30, 10]), ([2, 3], [[1, 2], [3, 4]]))
    assert_array_equal(times, [1, 2, 3])
    assert_array_equal(y, [[10, NAN, NAN], [NAN, 1, 2], [30, 3, 4]])


def test_sensor_without_a_batch_is_shared():
    _, y = merge_sensors(([1], [[[1]], [[2]]]), ([1], [5]))
    assert_array_equal(y, [[[1, 5]], [[2, 5]]])


def test_times_equal_up_to_rounding_are_one():
    times, y = merge_sensors(([0.3], [1]), ([3 * 0.1], [2]))
    assert_array_equal(times, [0.3])
    assert_array_equal(y, [[1, 2]])


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        ([], "at least one"),
        ([([1, 1], [1, 2])], "repeats the time 1"),
        ([([1, 2], [1])], "Give times"),
        ([([NAN], [1])], "finite"),
        ([(np.array(["2024-01-01"], dtype="M8[D]"), [1])], "real numbers"),
        ([([1], np.ones((2, 1, 1))), ([1], np.ones((3, 1, 1)))], "batch size"),
    ],
)
def test_bad_sensors(sensors, message):
    with pytest.raises(InputError, match=message):
        merge_sensors(*sensors)
