import numpy as np
import pandas as pd

import torchprog as tp
from torchprog.preparation.gaps import closed_gaps, has_gaps


def test_brief_gaps_are_interpolated_and_a_record_with_a_long_one_is_left():
    times = np.sort(np.random.default_rng(0).uniform(0, 0.3, 40))
    table = pd.concat(
        [pd.DataFrame({"unit": k, "time": times, "a": np.sin(9 * times), "b": k + times}) for k in range(4)]
    )
    table = table.reset_index(drop=True)
    table.loc[[0, 7, 8, 39], "a"] = table.loc[[20, 45], "b"] = np.nan
    table.loc[68:79, "a"] = np.nan  # Unit 1 falls silent.
    table.loc[80:119:2, "b"] = np.nan  # Unit 2 is read half as often.
    fleet = tp.Fleet.from_frames(table)
    expected = table[:40].set_index("time")[["a", "b"]].interpolate("index", limit_direction="both")
    found = closed_gaps(fleet)
    np.testing.assert_allclose(found[:40], expected, atol=1e-8)
    np.testing.assert_array_equal(found[40:], fleet.values[40:])
    assert has_gaps(fleet.changed(values=found)).tolist() == [False, True, True, False]
