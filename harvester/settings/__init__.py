"""Credentials, certificate, address and proxy."""
