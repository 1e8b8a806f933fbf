"""Small parts that every folder uses: checks of arguments, limits, printing and lazy sequences."""
