"""What a user reads before the source: docstrings, their examples, and the commands' help."""

import doctest
import inspect
import re

import pytest
import typer

import bs_server
import common
import gmmfb
import mt_client
from gmmfb.cli import app
from gmmfb.schemes.catalogue import METHODS
from gmmfb.schemes.names import METHOD_FAMILIES

PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (common, bs_server, mt_client, gmmfb)
    for name in package.__all__
}
# A study makes these and hands them to a method, so their constructors are not for users.
HANDED_OVER = (gmmfb.Case, gmmfb.Training, gmmfb.SchemeTraining)
WITH_EXAMPLES = [
    *("common.generate_channels", "common.read_channels", "common.spectral_efficiency"),
    *(
        "common.throughput",
        "common.at_own_snrs",
        "common.Chain",
        "common.Predictor",
        "gmmfb.Scheme",
        "gmmfb.ChannelEstimator",
    ),
    *("common.TypeI", "common.ETypeII", "bs_server.fit", "bs_server.Scheduler"),
    *("bs_server.joint_precoders", "mt_client.Encoder", "mt_client.RefinedEncoder"),
    *("gmmfb.compare", "gmmfb.simulate", "gmmfb.run_study", "gmmfb.method"),
]


def public_callables():
    for name, value in PUBLIC.items():
        if value not in HANDED_OVER and (not inspect.isclass(value) or "__init__" in vars(value)):
            yield pytest.param(value, id=name)
        for member_name, member in inspect.getmembers(value) if inspect.isclass(value) else ():
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            if is_method and not member_name.startswith("_"):
                yield pytest.param(member, id=f"{name}.{member_name}")


@pytest.mark.parametrize("value", list(public_callables()))
def test_a_docstring_gives_every_argument_and_the_result(value):
    text = inspect.getdoc(value)
    signature = inspect.signature(value)
    documented = re.findall(r"^    \**(\w+): ", text, re.MULTILINE)
    assert set(signature.parameters) - {"self"} <= set(documented)
    if not inspect.isclass(value) and signature.return_annotation is not None:
        assert "Returns:" in text or text.startswith("Return ")


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted
    assert not result.failed


def test_every_flag_has_help():
    commands = typer.main.get_command(app).commands
    without_help = [
        f"{name} {parameter.name}"
        for name, command in commands.items()
        for parameter in command.params
        if not parameter.help
    ]
    assert commands
    assert not without_help


def test_the_help_lists_every_built_in_method():
    built_in = {name for name, entry in METHODS.entries.items() if entry.is_built_in}
    assert set().union(*METHOD_FAMILIES.values()) == built_in
