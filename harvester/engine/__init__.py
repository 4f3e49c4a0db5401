"""Planning, the quota, transport, retries and the run loop."""
