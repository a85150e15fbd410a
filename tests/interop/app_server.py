"""A sender that uses pywebpush."""

from cryptography.hazmat.primitives import serialization
from py_vapid import Vapid, b64urlencode
from pywebpush import WebPushException, webpush


class AppServer:
    def __init__(self, key_file):
        self.key_file = key_file
        self.vapid = Vapid()
        self.vapid.generate_keys()
        self.vapid.save_key(key_file)
        point = (serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint)
        self.public_key = b64urlencode(self.vapid.public_key.public_bytes(*point))

    def send(self, subscription, text, ttl=600, **options):
        options |= {
            "vapid_private_key": self.vapid,
            "vapid_claims": {"sub": "mailto:a@example.com"},
        }
        try:
            response = webpush(subscription, text, ttl=ttl, timeout=60, **options)
        except WebPushException as refusal:
            response = refusal.response
        return response.status_code
