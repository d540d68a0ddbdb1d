"""Users' functions as traced programs, with their data made explicit. Private."""
