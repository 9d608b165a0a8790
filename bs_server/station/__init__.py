"""The running base station. Its state changes on the event loop only."""
