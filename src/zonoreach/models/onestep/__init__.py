"""Models for logs: fitted one step ahead, so that feedback does not bias them, then rolled out."""
