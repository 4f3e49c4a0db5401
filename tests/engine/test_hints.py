"""What a run says when the cause of its trouble may lie in how a value was typed."""

import pytest


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("710 820", "'710 820' was read as one id"),
        ("[710,820]", "'710,820' was read as two ids"),
        ("{file: ids.txt}", "'710.820' was read as one id"),
    ],
)
def test_the_warning_for_an_empty_id_says_how_it_was_read(desk, typed, said):
    (desk.folder / "ids.txt").write_text("710.820\n")
    job = f"periods: 1995-01\ndatasets: [montantes_mensais]\ncontracts: {typed}\n"
    (desk.folder / "job.yaml").write_text(job)

    assert desk.command("run", "job.yaml").stdout.count(said) == 1


def test_a_refused_login_names_the_variable_that_has_quotes(desk, monkeypatch):
    monkeypatch.setenv("CCEE_PASSWORD", f"'{desk.behaviour.password}'")

    result = desk.run(desk.march([1]))

    assert "CCEE_PASSWORD has quotes around it" in result.access_error
    assert desk.behaviour.password not in result.access_error
