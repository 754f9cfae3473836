"""DECTRIS cameras: Stream V2 (CBOR) and Stream V1 (JSON), both over ZeroMQ."""
