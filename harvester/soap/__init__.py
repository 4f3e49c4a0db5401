"""Writes SOAP requests, and reads replies into Arrow tables. It uses no I/O and no asyncio."""
