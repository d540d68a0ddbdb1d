"""From pytrees and closures to flat vectors and explicit data. Private."""
