"""The mosaicctl program."""
