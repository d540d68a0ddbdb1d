"""The methods. Private: `trjax` exports the solvers."""
