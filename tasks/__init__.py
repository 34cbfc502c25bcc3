"""The API that apps are written with."""
