"""The causes and remedies of S3's errors.

obstore gives the details of an error only as text. That text is never shown whole, because a
server's reply may repeat the access key, the session token or the signed request.
"""

import re
from typing import NamedTuple

from harvester.objects.base import Explanation
from harvester.objects.s3_settings import S3Settings

_RIGHTS = {"list": "s3:ListBucket", "read": "s3:GetObject", "write": "s3:PutObject"}
_CHECK_KEYS = (
    "check the keys in the URI, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
)
_RENEW = "renew the credentials, or check AWS_SESSION_TOKEN"
_GIVE_REGION = "add the bucket's region to the URI, as in ?region=sa-east-1"
# These errors apply to every object of the lake.
_REMEDIES = {
    "InvalidAccessKeyId": _CHECK_KEYS,
    "SignatureDoesNotMatch": _CHECK_KEYS,
    "ExpiredToken": _RENEW,
    "InvalidToken": _RENEW,
    "TokenRefreshRequired": _RENEW,
    "RequestTimeTooSkewed": "set this machine's clock to the right time",
    "AuthorizationHeaderMalformed": _GIVE_REGION,
    "IllegalLocationConstraintException": _GIVE_REGION,
    "PermanentRedirect": _GIVE_REGION,
    "InvalidBucketName": "check the bucket's name",
    "NoSuchBucket": "check its name, create it, or add ?allow_bucket_creation=true to the URI",
}


class Refusal(Exception):
    """An error whose cause and remedy are already known."""

    def __init__(self, explanation: Explanation) -> None:
        super().__init__(explanation.cause)
        self.explanation = explanation


class Reply(NamedTuple):
    """The HTTP status and the S3 error code in an error. The status is 0 if no reply came."""

    status: int
    code: str

    @classmethod
    def of(cls, error: Exception) -> "Reply":
        status = re.search(r"status code: (\d{3})", str(error))
        code = re.search(r"<Code>([\w.]{1,60})</Code>", str(error))
        return cls(int(status[1]) if status else 0, code[1] if code else "")

    @property
    def rejects_conditions(self) -> bool:
        """Return True if this may be how a server says that it has no conditional writes."""
        has_other_cause = self.code in (*_REMEDIES, "RequestTimeout", "IncompleteBody")
        return self.status in (400, 501) and not has_other_cause


def explain(error: Exception, verb: str, settings: S3Settings, is_signed: bool) -> Explanation:
    if isinstance(error, Refusal):
        return error.explanation
    status, code = Reply.of(error)
    if not status:
        return explain_connection(str(error), settings)
    cause = f"the server answers HTTP {status} {code}".rstrip()
    if code in _REMEDIES:
        return Explanation(cause, _REMEDIES[code], is_unreachable=True)
    if status in (401, 403) and not is_signed:
        remedy = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
        return Explanation(f"no AWS credentials were found, and {cause}", remedy, True)
    if status in (401, 403):
        remedy = f"check the credentials, and allow them {_RIGHTS[verb]} there"
        return Explanation(cause, remedy, is_unreachable=status == 401)
    if status == 400 and re.search("(?i)HTTP request (was sent )?to (an )?HTTPS", str(error)):
        remedy = "write https:// before the endpoint, and remove scheme=http"
        return Explanation("the server expects https", remedy, is_unreachable=True)
    if status >= 500 or status == 429:
        return Explanation(cause, "run again later", is_unreachable=status in (502, 503, 504))
    return Explanation(cause, "check the address and the bucket's settings")


def explain_connection(text: str, settings: S3Settings) -> Explanation:
    """Explain an error that came with no HTTP status, from the words in its text."""
    server = settings.endpoint or "Amazon S3"
    remedy = "check the address and the network, then run again"
    if "InvalidContentType" in text:
        cause = f"{server} does not speak TLS"
        remedy = "if it is a plain http server, add scheme=http to the URI's options, "
        remedy += "or write http:// before the endpoint"
    elif re.search("NotValidForName|Expired|NotValidYet", text):
        cause = f"the certificate of {server} is for another name or another time"
        remedy = "use the name that is in the certificate, and check its dates"
    elif re.search("InvalidCertificate|SSLError", text):
        cause = f"the certificate of {server} is not trusted"
        remedy = "name the PEM file of its root in AWS_CA_BUNDLE, or in the option tls_ca_file_path"
    elif "redirect without LOCATION" in text:
        cause, remedy = "the bucket is in another region", _GIVE_REGION
    elif re.search("InvalidPath|EmptySegment|BadSegment", text):
        cause = "an object's name has an empty part, a part of only dots or a control character"
        return Explanation(cause, "rename or remove that object")
    elif re.search("InvalidListResponse|MissingEtag|MissingContentLength|Parse\\(", text):
        cause = f"the reply of {server} is not an S3 reply"
        remedy = "check the endpoint's port, and whether it needs http or https"
    else:
        reason = "the connection failed"
        if re.search("Time[dO]|Timeout", text):
            reason = "no answer came in time"
        elif "ConnectionRefused" in text:
            reason = "the connection was refused"
        elif "dns error" in text:
            reason = "its name was not found"
        cause = f"{server}: {reason}"
        if settings.proxy:
            cause += f", through the proxy {settings.proxy.url}"
            remedy = "check the address, HTTPS_PROXY and NO_PROXY, then run again"
        elif server.startswith("https://") and reason.endswith(("failed", "time")):
            remedy += ". A plain http server needs scheme=http in the URI's options"
    return Explanation(cause, remedy, is_unreachable=True)
