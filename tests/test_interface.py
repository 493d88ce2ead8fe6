"""Every public callable has a whole docstring, public types, and an example that runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import pymc_ms as ms

#: Users get these from calls, and never make one.
RESULTS = {"Between", "Check", "Family", "Fit", "LikelihoodRatio", "Mode", "Npmle"}
RESULTS |= {"Borrowed", "MarkovTest", "Natural", "PearsonTest", "Prediction"}
SAMPLING = {"Model.sample", "Fit.sensitivity", "check_integrals"}


def public():
    yield from ((name, getattr(ms.datasets, name)) for name in ms.datasets.__all__)
    for name in ms.__all__:
        value = getattr(ms, name)
        if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Exception)):
            continue
        yield name, value
        for key, member in vars(value).items() if inspect.isclass(value) else ():
            is_method = inspect.isfunction(member) or isinstance(member, classmethod)
            if is_method and not key.startswith("_"):
                yield f"{name}.{key}", getattr(value, key)


PUBLIC = dict(public())
CALLED = [name for name in PUBLIC if name not in RESULTS]


def sections(value):
    parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(value), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


@pytest.mark.parametrize("name", CALLED)
def test_a_docstring_has_every_parameter_the_result_and_an_example(name):
    signature, found = inspect.signature(PUBLIC[name]), sections(PUBLIC[name])
    heads = re.findall(r"^\S.*", found.get("Parameters", ""), re.MULTILINE)
    described = {word for head in heads for word in re.findall(r"\w+", head)}
    assert described == set(signature.parameters) - {"self"}
    assert ("Returns" in found) == (signature.return_annotation is not None)
    assert ">>>" in found["Examples"]


@pytest.mark.parametrize("name", CALLED)
def test_a_signature_shows_public_types(name):
    signature = inspect.signature(PUBLIC[name])
    shown = [p.annotation for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
    text = " ".join(map(str, [*shown, signature.return_annotation]))
    assert not re.search(r"(?<![\w\[])typing\.Any|Mapping\[[\w.]+, typing\.Any", text)
    assert set(re.findall(r"pymc_ms[\w.]*\.(\w+)", text)) <= set(ms.__all__)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in SAMPLING))
        for name, value in PUBLIC.items()
        if "Examples" in sections(value)
    ],
)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert tried > failed == 0
