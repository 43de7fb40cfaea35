"""The channel as an object of lmfit and of filterpy, for users who work in those libraries."""
