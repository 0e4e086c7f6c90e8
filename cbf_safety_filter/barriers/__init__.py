"""What must stay non-negative: clearances and barriers of your own."""
