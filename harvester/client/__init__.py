"""One request: the quota, transport, retries and outages. Knows nothing of the output."""
