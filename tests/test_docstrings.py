"""Every public name has an example, and every example runs with nothing but its own imports."""

import doctest
import inspect
import warnings

import pytest

import ssanova
import ssanova.sklearn

MODULES = ssanova, ssanova.matrix, ssanova.sklearn, ssanova.datasets
NAMES = {name: getattr(module, name) for module in MODULES for name in module.__all__}
NAMES = {name: own for name, own in NAMES.items() if not inspect.ismodule(own)}
METHODS = {
    f"{name}.{member}": function
    for name, own in NAMES.items()
    for member, function in vars(own).items()
    if inspect.isfunction(function) and ">>>" in (function.__doc__ or "")
}


@pytest.mark.parametrize("name", ["ssanova", *NAMES, *METHODS])
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc((NAMES | METHODS).get(name, ssanova))
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    with warnings.catch_warnings():
        failed, attempted = doctest.DocTestRunner().run(examples)
    assert failed == 0 < attempted
