"""The `cbf-safety-filter` command line."""
