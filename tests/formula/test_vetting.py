import pytest

from ssanova._formula.vetting import objection


@pytest.mark.parametrize(
    "source",
    [
        "x",
        "np.log1p(x / 2) ** -1",
        "np.where((x > 0) & ~b, 'u', 'v')",
        "C(g, contr.treatment('a'), levels=['a', 'b'])",
        "bs(center(x), df=4)",
        "t.dt.dayofyear.astype(float)",
        "g.str[:2].map({'ab': 1})",
        "g.map({base: 0, 'b': -1})",
        "x.map({-1: low, (1, 2): high})",
        "g.map(dict(a=1, b=k))",
        "mine(x, k=2)",
        "np.linspace(0, 1, 5)",
    ],
)
def test_harmless(source):
    assert objection(source) is None


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("eval(g[0])", "function eval"),
        ("I(open('notes.txt'))", "function open"),
        ("__import__('math')", "function __import__"),
        ("getattr(x, 'shape')", "function getattr"),
        ("np.load('table.npy')", "attribute .load"),
        ("I(np).load('table.npy')", "attribute .load"),
        ("x.to_csv('out.csv')", "attribute .to_csv"),
        ("x.apply('to_csv')", "attribute .apply"),
        ("x.__class__", "attribute .__class__"),
        ("'{0.shape}'.format(x)", "attribute .format"),
        ("center(x, _state={})", "argument _state"),
        ("center(x, **{'a': 1})", "argument **"),
        ("np.add(x, 1, where=x > 2)", "argument where"),
        ("x.map({1: {'typestr': t, 'data': d}})", "dict {'typestr': t, 'data': d}"),
        ("I({'type' + 'str': k})", "dict {'type' + 'str': k}"),
        ("I({k: 'f8', j: b'12345678'})", "dict {k: 'f8', j: b'12345678'}"),
        ("I({**k})", "dict {**k}"),
        ("dict(typestr=k)", "argument typestr"),
        ("dict([(k, k)])", "function dict on anything but keywords"),
        ("x.map(lambda v: v)", "syntax Lambda"),
        ("[v for v in x]", "syntax ListComp"),
        ("f'{x}'", "syntax JoinedStr"),
        ("(v := x)", "syntax NamedExpr"),
    ],
)
def test_not_known_to_be_harmless(source, reason):
    assert objection(source) == f"the {reason}"
