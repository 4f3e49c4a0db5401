"""Reads the credentials, the certificate, the server's address and the proxy."""
