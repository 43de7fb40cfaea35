"""The commands of `mcident`, one in each module."""
