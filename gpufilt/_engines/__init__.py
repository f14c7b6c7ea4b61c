"""The engines, which compute primitives and know nothing of filters."""
