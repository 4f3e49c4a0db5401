"""Sends one request, and handles the quota, retries and outages. It does not use the output."""
