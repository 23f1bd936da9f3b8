"""The two errors that users meet."""


class InputError(ValueError):
    """A scenario, file or option cannot be used. The message names the cause and the remedy."""


class PluginError(RuntimeError):
    """A plug-in raised, or returned something impossible. The message names the plug-in, the agent and the time."""
