"""The signature of a webhook call, in the forms that receivers expect."""

import base64
import hmac
import time
import uuid
from collections.abc import Sequence

_PREFIX = "whsec_"

Keys = Sequence[bytes]


def signing_forms(secret: str) -> list[Keys]:
    """The keys for each form of the signature header, with the form to try first at the front.

    Standard Webhooks decodes the secret, and takes any one of several signatures. A receiver that is keyed with the
    secret's text may compare the whole header, so it needs its signature alone.
    """
    text = secret.encode()
    try:
        decoded = base64.b64decode(secret.removeprefix(_PREFIX) + "==")  # as leniently as the standard's library
    except ValueError:
        decoded = b""
    if not decoded:
        return [[text]]
    return [[text, decoded], [text]] if secret.startswith(_PREFIX) else [[text], [text, decoded]]


def signed_headers(keys: Keys, body: bytes) -> dict[str, str]:
    message_id, timestamp = uuid.uuid4().hex, str(int(time.time()))
    digests = (hmac.digest(key, f"{message_id}.{timestamp}.".encode() + body, "sha256") for key in keys)
    return {
        "Webhook-Id": message_id,
        "Webhook-Timestamp": timestamp,
        "Webhook-Signature": " ".join(f"v1,{base64.b64encode(digest).decode()}" for digest in digests),
    }
