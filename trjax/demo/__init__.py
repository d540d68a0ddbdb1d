"""The first run, `python -m trjax`. Private."""
