from reader_fixtures import no_unexpected_doubts, saved  # noqa: F401
