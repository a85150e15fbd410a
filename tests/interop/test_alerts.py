"""A real server gives the series that deploy/alerts.yml reads. tests/alerts.yml tests the rules."""

import re
import ssl
import subprocess
from urllib.parse import urlsplit

import requests
from cryptography import x509
from prometheus_client.parser import text_string_to_metric_families

from servers import ROOT


def test_every_series_in_the_rules_is_served(pushbell):
    assert requests.get(f"{pushbell.url}/__error__", timeout=60).status_code == 418
    text = requests.get(f"{pushbell.admin_url}/metrics", timeout=60).text
    families = text_string_to_metric_families(text)
    values = {sample.name: sample.value for family in families for sample in family.samples}

    assert set(re.findall(r"pushbell_\w+", (ROOT / "deploy/alerts.yml").read_text())) <= set(values)
    assert values["pushbell_database_up"] == 1
    served = ssl.get_server_certificate(("127.0.0.1", urlsplit(pushbell.url).port), timeout=60)
    certificate = x509.load_pem_x509_certificate(served.encode())
    assert [
        values[f"pushbell_certificate_{end}_timestamp_seconds"] for end in ["start", "expiry"]
    ] == [
        certificate.not_valid_before_utc.timestamp(),
        certificate.not_valid_after_utc.timestamp(),
    ]
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)
