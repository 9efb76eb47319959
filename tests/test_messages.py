from pathlib import Path

import pytest

import ssanova


def test_a_warning_points_at_a_script_in_a_folder_named_like_the_package():
    script = f"{Path(ssanova.__file__).parent}_study/fit.py"
    code = compile("ssanova.SSANOVA('y ~ s(x1, x2)', data)", script, "exec")
    with pytest.warns(ssanova.SSANOVAWarning, match="pure interaction") as caught:
        exec(code, {"ssanova": ssanova, "data": ssanova.datasets.load_additive()})
    assert caught[0].filename == script


def test_a_warning_from_a_cached_property_points_at_the_caller():
    data = ssanova.datasets.load_additive()
    with pytest.warns(ssanova.SSANOVAWarning, match="pure interaction") as caught:
        ssanova.fit_each("~ s(x1, x2)", data, data[["y"]])
    assert {warning.filename for warning in caught} == {__file__}
