"""A message's options appear as flags, and its other text is left alone."""

import pytest

from ecoobs.cli.wording import SAME_NAME, with_flags
from ecoobs.errors import ArgumentError, EcoobsWarning, option
from tests.release import interface


@pytest.mark.parametrize(
    ("recommended", "flag"),
    [
        (option("initial_sd"), "--initial-sd"),
        (option("initial", {"hare": "VALUE"}, text="initial=..."), "--initial hare=VALUE"),
        (option("scale", "sqrt", text='Noise(..., scale="sqrt")'), "--scale sqrt"),
        (option("where", {"site": "north shore"}), '--where "site=north shore"'),
        (option("long", ("species", "n")), "--long species n"),
        (option("missing", ["<5", -999]), '--missing "<5" -999'),
        (option("time", {"a": "t1", "b": "Day 2"}), '--time a=t1 --time "b=Day 2"'),
        (option("columns"), "--rename OLD=NEW"),
        (option("dayfirst", True), "--dayfirst"),
        (option("dayfirst", False), "--no-dayfirst"),
        (option("fit_noise", False), "--hold-noise"),
        (option("smooth", False), "--no-smooth"),
        (option("executor"), "executor="),
    ],
)
def test_an_option_becomes_its_flag(recommended, flag):
    message = "The cell 'time=3' is text. Pass " + recommended + "."
    for carrier in (message, ArgumentError(message), EcoobsWarning(message)):
        assert with_flags(carrier) == f"The cell 'time=3' is text. Pass {flag}."


def test_every_flag_that_a_message_can_show_exists():
    flags = {flag for command in interface.flags().values() for flag in command}
    assert {"--" + name.replace("_", "-") for name in SAME_NAME} <= flags
