from network_fixtures import describe, loaded  # noqa: F401
