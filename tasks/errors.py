class AppError(Exception):
    """An app is wrongly written, or its input cannot be read. The message names the mend."""
