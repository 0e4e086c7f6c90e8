"""The time of one filter step, beside its peers."""
