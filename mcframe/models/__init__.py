"""The built-in models. A scheme made for one model lives beside it."""
