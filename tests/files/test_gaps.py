"""Markers for missing values, and standard deviations that are missing."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torch_engsf._errors import InputError

NAN = np.nan
MAST = "t dir wave\n1 96 1.5\n2 99 99.00\n3 999 1.25\n4 103 99.00\n5 120 1.0\n"
MAST_VALUES = [[96, 99, NAN, 103, 120], [1.5, NAN, 1.25, NAN, 1]]


def column(*cells):
    return "t,x\n" + "".join(f"{t},{cell}\n" for t, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("marker", "others"),
    [
        *((marker, (1.5, 0, 3)) for marker in (99, -99, 99.9, 999, 9999.9, -9.99, -0.99, 1e20)),
        (99.9, (52, 55, 53)),
        (999, (10, 350, 180)),
        (99, (1013, 1009, 990)),
        (-32768, (10, 350, 180)),
    ],
)
def test_a_repeated_outlying_marker_is_refused(read, marker, others):
    text = column(marker, *others, marker)
    with pytest.raises(InputError, match=r"row 2, column 'x'.*fill_value="):
        read(text)
    assert_array_equal(read(text, fill_value=marker).y.ravel(), [NAN, *others, NAN])
    for nothing in ([], {"x": []}):
        assert read(text, fill_value=nothing).y[0, 0, 0] == marker


@pytest.mark.parametrize(
    "cells",
    [
        (99, 99, 97, 60),
        (1, 2, 99, 3),
        (0, 1, 9, 9),
        (999, 999, 1013, 1010),
        (0.99, 0.99, 0.2, 0.3),
        (-0.99, -0.99, 0.2, -0.3),
        (-999, -999, -800, 5),
    ],
)
def test_nines_that_are_readings(read, cells):
    assert_array_equal(read(column(*cells)).y.ravel(), cells)


@pytest.mark.parametrize("marker", [-99, 999, 9999.9])
def test_a_single_marker_that_is_very_far(read, marker):
    with pytest.raises(InputError, match="looks like a marker"):
        read(column(1, marker, 3))


def test_one_marker_does_not_hide_another(read):
    with pytest.raises(InputError, match="'-9999' looks like a marker"):
        read(column(1, "dry", -9999), fill_value="dry")


@pytest.mark.parametrize("fills", [{"dir": 999, "WAVE": [99]}, {1: 999, "2": 99}, [99, 999]])
def test_each_column_has_its_own_fill_value(read, fills):
    assert_array_equal(read(MAST, fill_value=fills).y[0].T, MAST_VALUES)


def test_a_shared_fill_value_does_not_erase_a_reading(read):
    with pytest.raises(InputError, match=r"row 3, column 'dir'.*its own"):
        read(MAST.replace("999", "101"), fill_value=99)


def test_a_fill_value_among_the_times(read):
    text = "t,x\n98,1\n99,99\n100,2\n"
    assert_array_equal(read(text, fill_value=99).times, [98, 99, 100])
    with pytest.raises(InputError, match=r"row 3.*is no time"):
        read(text.replace("98", "1").replace("100", "2"), fill_value=99)


@pytest.mark.parametrize("given", [0.5, {"x": 0.5}, {"e": 0.5}])
def test_missing_sd(read, given):
    text, options = "t,x,e\n1,7,-0.99\n2,8,0.1\n3,,\n", {"sd": "e", "fill_value": -0.99}
    with pytest.raises(InputError, match=r"row 2, column 'e'.*missing_sd="):
        read(text, **options)
    assert_array_equal(read(text, missing_sd=given, **options).sd.ravel(), [0.5, 0.1, NAN])


def test_missing_sd_without_a_column(read):
    assert_array_equal(read(column(1, ""), missing_sd=2).sd.ravel(), [2, NAN])


@pytest.mark.parametrize(
    "options", [{"missing_sd": -1}, {"missing_sd": {"x": "a"}}, {"fill_value": {"y": 1}}]
)
def test_bad_options(read, options):
    with pytest.raises(InputError, match=f"data.{next(iter(options))}"):
        read(column(1), **options)
