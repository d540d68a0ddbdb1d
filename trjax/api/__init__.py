"""The entry points. Private: `trjax` exports them."""
