"""Bytes in, bytes out: envelopes, replies, faults and records. No I/O and no asyncio."""
