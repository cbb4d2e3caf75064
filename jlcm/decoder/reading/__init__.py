"""What every family's reader is built from."""
