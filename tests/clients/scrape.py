"""Scrapes a URL as Prometheus would, and prints each sample that Prometheus's own parser finds.

Arguments: the URL, the user, the password, and for HTTPS the certificate to trust.
"""

import base64
import json
import ssl
import sys
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

url, user, password, *trusted = sys.argv[1:]
login = base64.b64encode(f"{user}:{password}".encode()).decode()
context = ssl.create_default_context(cafile=trusted[0] if trusted else None)
opener = urllib.request.build_opener(
    urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
)
with opener.open(urllib.request.Request(url, headers={"Authorization": f"Basic {login}"})) as reply:
    text = reply.read().decode()

seen = set()
for family in text_string_to_metric_families(text):
    assert family.type != "unknown" and family.documentation, family.name
    for sample in family.samples:
        series = (sample.name, *sorted(sample.labels.items()))
        assert series not in seen, series
        seen.add(series)
        print(json.dumps({"name": sample.name, "value": sample.value, **sample.labels}))
