import pytest

from harvester.soap.redaction import Redactor


@pytest.mark.parametrize("after", [b"", b"<a>1</a>", b"<a xmlns='http://www.w3.org'>kWh</a>"])
@pytest.mark.parametrize("closing", [b"</s:Password>", b""])
def test_a_password_that_a_data_reply_echoes_is_masked(closing, after):
    body = b"<r><s:Password Type='text'>%s" + closing + after

    assert Redactor.reply(body % b"segredo") == body % b"[redacted]"


@pytest.mark.parametrize("body", [b"", b"<a>segredo</a>", b"<a>Password</a>", b"<www>1</www>"])
def test_any_other_data_reply_is_kept_as_it_is(body):
    assert Redactor.reply(body) == body
