import numpy as np

import toolkit as tk
from tests.method.test_information import TWELVE


def test_suggested_subset_can_be_fitted(ninebus, pmu):
    values = {name: ninebus.parameters[name].value for name in TWELVE}
    data = tk.add_noise(pmu, 80, seed=0)
    advice = tk.identifiability(ninebus, data, values, accuracy=0.05)
    subset = advice.isel(parameter=advice["suggested"].values)
    assert subset.sizes["parameter"] == 9
    result = tk.fit(ninebus, data, tk.by_name(1.05 * subset["value"]))
    assert result["converged"]
    assert (abs(result["estimate"] - subset["value"]) < 4 * result["std"]).all()
    np.testing.assert_allclose(result["std"], subset["subset_std"], rtol=0.1)
